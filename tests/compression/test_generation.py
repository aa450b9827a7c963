"""Windows that the dense model writes, against plain transformers."""

import pytest
import torch

import zssvd_pl
from tests import tiny
from zssvd_pl.compression.calibration.generation import Generation, interleave
from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.sampling import sample
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.structure.targets import find_structure

IDS = tiny.windows_of(tiny.TEXT)


def working(plain):
    return WorkingModel(plain, find_structure(plain), torch.float32)


@pytest.mark.parametrize("architecture", [*tiny.ARCHITECTURES, "mamba"])
def test_each_token_is_the_quantile_that_its_draw_names(architecture):
    spread = {"init_std" if architecture == "opt" else "initializer_range": 0.2}
    plain = tiny.make_mamba() if architecture == "mamba" else tiny.make_model(architecture, **spread)
    draws = torch.rand(3, 12, generator=torch.Generator().manual_seed(0))
    ids = sample(working(plain), IDS[:3, :2], draws, 2)
    assert torch.equal(ids[:, :2], IDS[:3, :2])
    probabilities = plain(ids, use_cache=False).logits[:, 1:-1].double().softmax(-1)
    ends, own = (values.gather(2, ids[:, 2:, None])[..., 0] for values in (probabilities.cumsum(-1), probabilities))
    assert ((ends - own - 1e-5 <= draws) & (draws <= ends + 1e-5)).all()


def test_the_loss_of_the_text_is_the_models_entropy(trained):
    windows = Generation(150, tiny.SEQ_LEN, [], 258, seed=0).write(tiny.runner_of(working(trained), None))
    assert len(windows.unique(dim=0)) == 150
    output = trained(windows, labels=windows)
    entropy = torch.distributions.Categorical(logits=output.logits[:, :-1]).entropy().mean()
    assert output.loss.item() == pytest.approx(entropy.item(), abs=0.08)  # four standard errors


@pytest.mark.parametrize(("seq_len", "opening"), [(2, []), (2, [0]), (9, [0]), (200, []), (200, [0])])
def test_windows_have_any_length_and_open_like_the_given_ones(trained, seq_len, opening):
    windows = Generation(3, seq_len, opening, 100, seed=0).write(tiny.runner_of(working(trained), None))
    assert windows.shape == (3, seq_len)
    assert windows[:, : len(opening)].tolist() == [opening] * 3
    assert windows[0, len(opening)] < 100


def test_interleaving_is_even_and_keeps_the_order():
    windows, given = interleave(torch.arange(4), torch.arange(10, 12))
    assert windows.tolist() == [0, 10, 1, 2, 11, 3]
    assert torch.equal(given, windows < 10)


def test_a_run_calibrates_on_both_kinds_and_takes_labels_from_the_given_text(fit, monkeypatch):
    steps, backward = [], Head.backward

    def watch(self, hidden, ids, *arguments, **options):
        if "teacher" in options:
            steps.extend(zip(ids.tolist(), options["label_weight"].tolist(), strict=True))
        return backward(self, hidden, ids, *arguments, **options)

    monkeypatch.setattr(Head, "backward", watch)
    options = ["--config=best", "--model.correction.label_weight=0.25", "--data.calibration_windows=8"]
    fit(*options, "--data.generated_share=0.75", "--trainer.max_epochs=1")
    tokenizer = tiny.make_tokenizer()
    kinds = sorted((tokenizer.decode(ids) in tiny.TEXT, share) for ids, share in steps)
    assert kinds == [(False, 0)] * 6 + [(True, 0.25)] * 8


@pytest.mark.slow
def test_the_text_is_saved_and_written_again_if_it_was_not(fit, refused, monkeypatch):
    options = ["--config=best", "--data.calibration_windows=8", "--trainer.max_epochs=1"]
    unbroken, run = fit(*options, name="unbroken"), fit(*options, "--trainer.max_epochs=0")
    assert "generated_share was 0.5" in refused(fit, *options, "--ckpt_path=last", "--data.generated_share=1")
    fit(*options, "--ckpt_path=last", "--model.save_statistics=false")
    torch.testing.assert_close(tiny.checkpoint_tensors(run), tiny.checkpoint_tensors(unbroken), rtol=0, atol=0)
    monkeypatch.setattr("zssvd_pl.compression.calibration.generation.sample", lambda *_: pytest.fail("generated again"))
    fit(*options, "--model.retention=0.8", name="second")


@pytest.mark.parametrize("share", [-1, float("nan"), float("inf")])
def test_an_impossible_share_is_refused(share):
    with pytest.raises(zssvd_pl.ZSSVDError, match="generated_share"):
        zssvd_pl.TextDataModule(generated_share=share)


def test_the_head_never_gets_a_strided_view(trained):
    """Given one in bfloat16, torch may copy the whole head for each sequence."""
    model, strides = working(trained), []
    model.model.lm_head.register_forward_hook(lambda _, given, __: strides.append(given[0].stride()))
    sample(model, IDS[:3, :2], torch.rand(3, 2), 3)
    model.hidden(IDS[:3])
    assert strides == [(32, 32, 1)] * 2  # `hidden` does not run it at all
