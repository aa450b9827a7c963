"""Windows that the dense model writes, against plain transformers."""

import pytest
import torch

import zssvd_pl
from tests import tiny
from zssvd_pl.compression.calibration.corpus import Corpus
from zssvd_pl.compression.state.best import BestIteration
from zssvd_pl.compression.state.results import Results
from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.sampling import greedy
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.writing.own_text import OwnText
from zssvd_pl.writing.writer import Writer, Written

IDS = tiny.windows_of(tiny.TEXT)


def working(plain):
    return WorkingModel(plain, find_structure(plain), torch.float32)


def own_text(model, seq_len, *folders, adds_bos=False):
    text = OwnText(SourceModel.holding(model, tiny.make_tokenizer(adds_bos)), 5, seq_len, 0)
    return text.obtain(folders, find_structure(model), Processes(), None, Progress())


@pytest.mark.parametrize(("seq_len", "adds_bos"), [(2, False), (2, True), (9, True), (61, False)])
def test_windows_have_any_length_and_open_like_the_given_ones(trained, seq_len, adds_bos):
    windows = own_text(trained, seq_len, adds_bos=adds_bos)
    assert windows.shape == (5, seq_len) and (windows[:, 0] == 0).all() == adds_bos


def test_windows_beyond_the_context_are_refused(trained):
    with pytest.raises(zssvd_pl.ZSSVDError, match="longer than the model's context"):
        own_text(trained, trained.config.max_position_embeddings + 1)


@pytest.mark.parametrize("kept", [0, 0.5, 0.99])
def test_saved_text_that_is_damaged_is_written_again(trained, tmp_path, kept):
    right, (file,) = own_text(trained, 8, tmp_path), tmp_path.iterdir()
    file.write_bytes((whole := file.read_bytes())[: int(kept * (len(whole) - 1))])
    assert torch.equal(own_text(trained, 8, tmp_path), right) and file.read_bytes() == whole


def test_saved_text_is_not_taken_under_other_stop_tokens(tmp_path):
    own_text(model := tiny.make_model(), 8, tmp_path)
    model.generation_config.eos_token_id = [1, 20]
    own_text(model, 8, tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_interleaving_is_even_and_keeps_the_order():
    windows, given, _ = Corpus.of(torch.arange(4), torch.arange(10, 12), torch.arange(0))
    assert windows.tolist() == [0, 10, 1, 2, 11, 3]
    assert torch.equal(given, windows < 10)


def test_any_run_of_own_windows_has_the_parts_in_their_shares(trained, monkeypatch):
    in_order = torch.arange(100)[:, None].expand(-1, 8)
    monkeypatch.setattr(Writer, "write", lambda *_: Written(in_order, in_order))
    text = OwnText(SourceModel.holding(trained, tiny.make_tokenizer()), 100, 8, 0)
    places = text.obtain([], find_structure(trained), Processes(), None, Progress())[:, 0]
    assert sorted(places.tolist()) == list(range(100))
    assert all(abs(torch.bincount(run // 25, minlength=4) - 4).max() <= 2 for run in places.unfold(0, 16, 1))


@pytest.mark.parametrize(("given", "own", "is_better"), [(0.39, 0.6, False), (0.41, 0.4, True), (0.3, 0.5, True)])
def test_an_iteration_is_judged_on_both_kinds_of_text(given, own, is_better):
    results, method = Results(), zssvd_pl.ZSSVDModule(correction=zssvd_pl.Distillation(judge="kl")).method
    results.add_iteration({"kl": {"held_back": 0.4, "held_back_own": 0.5}})
    best = BestIteration(method, results, None, Progress())
    assert (best.judged({"kl": {"held_back": given, "held_back_own": own}}) < best.score(0)) == is_better


def test_a_run_calibrates_on_both_kinds_and_takes_labels_from_the_given_text(fit, monkeypatch):
    steps, backward = [], Head.backward

    def watch(self, hidden, ids, *arguments, **options):
        if "teacher" in options:
            steps.extend(zip(ids.tolist(), options["label_weight"].tolist(), strict=True))
        return backward(self, hidden, ids, *arguments, **options)

    monkeypatch.setattr(Head, "backward", watch)
    options = ["--config=best", "--model.correction.label_weight=0.25", "--data.calibration_windows=8"]
    results = tiny.results_of(fit(*options, "--data.generated_share=0.75", "--trainer.max_epochs=1"))
    assert all(row["kl"]["held_back_own"] > 0 for row in results["iterations"])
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
    monkeypatch.setattr(Writer, "write", lambda *_: pytest.fail("generated again"))
    fit(*options, "--model.retention=0.8", name="second")


@pytest.mark.parametrize("share", [-1, float("nan"), float("inf")])
def test_an_impossible_share_is_refused(share):
    with pytest.raises(zssvd_pl.ZSSVDError, match="generated_share"):
        zssvd_pl.TextDataModule(generated_share=share)


def test_the_head_never_gets_a_strided_view(trained):
    """Given one in bfloat16, torch may copy the whole head for each sequence."""
    model, strides = working(trained), []
    model.model.lm_head.register_forward_hook(lambda _, given, __: strides.append(given[0].stride()))
    greedy(model, IDS[:3, :2].tolist(), 2)
    model.hidden(IDS[:3])
    assert strides == [(32, 32, 1)] * 2  # `hidden` does not run it at all
