"""The main job, end to end."""

import copy
import csv

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from transformers import AutoModelForCausalLM, AutoTokenizer

import zssvd_pl
from tests import tiny
from tests.test_pruning_baselines import NAMES as PRUNING
from tests.tiers import tiered
from zssvd_pl import recipes
from zssvd_pl.runtime.sums import Sums


def small_data(**changes):
    options = {"seq_len": tiny.SEQ_LEN, "calibration_windows": 12, "evaluation_windows": 5} | changes
    return zssvd_pl.TextDataModule([tiny.TEXT], [[tiny.OTHER_TEXT]], **options)


def trainer_in(folder, **options):
    return Trainer(accelerator="cpu", default_root_dir=folder, logger=False, enable_progress_bar=False, **options)


def test_perplexities_are_those_of_plain_transformers(finished, trained):
    results = tiny.results_of(finished)
    assert results["dense"]["other"] == pytest.approx(tiny.plain_perplexity(trained), rel=1e-5)
    exported = tiny.plain_perplexity(zssvd_pl.load(finished / "model"))
    assert tiny.perplexities(finished)[results["exported_iteration"]] == pytest.approx(exported, rel=1e-5)
    assert results["dense"]["other"] < exported


def test_the_run_folder(finished, dense_folder):
    names = {file.name for file in (finished / "checkpoints").iterdir()}
    assert names == {"iteration-000.ckpt", "iteration-001.ckpt", "iteration-002.ckpt", "last.ckpt"}
    assert {file.suffix for file in (finished / "model").iterdir()} == {".json", ".safetensors", ".py", ".md", ".jinja"}
    assert len({file.stat().st_mode for file in (finished / "model").iterdir()}) == 1
    assert AutoTokenizer.from_pretrained(finished / "model").chat_template == tiny.CHAT_TEMPLATE
    sizes = tiny.results_of(finished)["sizes"]
    assert sizes["model_bytes"] == sum(tensor.nbytes for tensor in tiny.tensors_of(finished / "model").values())
    assert sizes["dense_model_bytes"] == sum(tensor.nbytes for tensor in tiny.tensors_of(dense_folder).values())
    assert sizes["target_bytes"] >= sum(tensor.nbytes for tensor in tiny.checkpoint_tensors(finished).values())
    with next(finished.glob("logs/*/metrics.csv")).open() as file:
        logged = [float(row["perplexity/other"]) for row in csv.DictReader(file) if row["perplexity/other"]]
    assert logged == pytest.approx(tiny.perplexities(finished))


def test_the_best_iteration_on_held_back_text_is_exported(fit):
    ruinous = ["--model.correction=GradientDescent", "--model.correction.rate=30"]
    best, last = fit(*ruinous), fit(*ruinous, "--model.export=last", name="last")
    held_back = tiny.perplexities(best, "held_back")
    assert held_back[0] < min(held_back[1:])
    for run, iteration in ((best, 0), (last, 2)):
        assert tiny.results_of(run)["exported_iteration"] == iteration
        measured = tiny.plain_perplexity(zssvd_pl.load(run / "model"))
        assert measured == pytest.approx(tiny.perplexities(run)[iteration], rel=1e-4)


def test_one_optimizer_step_in_each_epoch_and_the_ranks_stay(trained, tokenizer, tmp_path):
    steps, ranks = [], []

    class Watch(Callback):
        def on_train_epoch_end(self, trainer, module):
            steps.append((trainer.global_step, trainer.num_training_batches))
            weights = module.run.weights
            ranks.append(
                {t.name: int(torch.linalg.matrix_rank(weights.current(t))) for t in weights.factored(weights.targets)}
            )

    correction = zssvd_pl.ProjectOntoGradient(tokens=3 * tiny.SEQ_LEN)
    module = zssvd_pl.ZSSVDModule.from_model(trained, tokenizer, retention=0.5, correction=correction)
    trainer_in(tmp_path, max_epochs=3, callbacks=[Watch()]).fit(module, datamodule=small_data())
    assert steps == [(1, 3), (2, 3), (3, 3)]
    first = tiny.checkpoint_tensors(tmp_path, "iteration-000.ckpt")
    assert ranks == [{name[:-5]: left.shape[1] for name, left in first.items() if name.endswith(".left")}] * 3


def test_an_iteration_is_the_papers_formula(trained, tokenizer, tmp_path):
    """Whitening, gradient, projection and re-truncation, all redone with plain transformers and a full SVD."""
    data, name = small_data(), "model.layers.1.mlp.down_proj"
    options = {"include": [name], "retention": 0.5, "export": "last"}
    trainer_in(tmp_path, max_epochs=1).fit(
        zssvd_pl.ZSSVDModule.from_model(trained, tokenizer, **options), datamodule=data
    )
    model, windows, seen = tiny.make_model(), data._text.calibration, []
    model.load_state_dict(trained.state_dict())
    layer = model.get_submodule(name)
    with layer.register_forward_pre_hook(lambda _, x: seen.append(x[0].detach().flatten(0, 1).double())):
        model(windows)
    covariance = seen[0].T @ seen[0]
    root = torch.linalg.cholesky(covariance + 1e-4 * covariance.diag().mean() * torch.eye(80))

    def truncated(weight, rank=11):
        u, s, vh = torch.linalg.svd(weight @ root, full_matrices=False)
        return u[:, :rank] * s[:rank] @ vh[:rank] @ root.inverse()

    original = layer.weight.detach().double()
    first = truncated(original)
    layer.weight.data = first.float()
    model(windows, labels=windows).loss.backward()
    g = layer.weight.grad.double()
    second = truncated(first + (g * (original - first)).sum() / (g * g).sum() * g)
    assert not torch.allclose(first, second, atol=1e-3)
    for iteration, expected in enumerate((first, second)):
        tensors = tiny.checkpoint_tensors(tmp_path, f"iteration-00{iteration}.ckpt")
        torch.testing.assert_close(
            tensors[f"{name}.left"] @ tensors[f"{name}.weight"], expected.float(), atol=1e-4, rtol=0
        )


COMPARISONS = [name for name in recipes.names() if name.startswith(("baselines", "ablations"))]
FACTORING = [name for name in COMPARISONS if name.partition("/")[2] not in PRUNING]


@pytest.mark.parametrize(
    "recipe", tiered(FACTORING, ci=["baselines/svd-llm-update", "ablations/blend", "ablations/most-negative"])
)
def test_baselines_and_ablations_meet_the_budget_and_load(fit, recipe):
    run = fit("--data.calibration_windows=8", "--config", recipe)
    results = tiny.results_of(run)
    assert 0.595 <= results["sizes"]["retention"] <= 0.6
    measured = tiny.plain_perplexity(zssvd_pl.load(run / "model"))
    assert measured == pytest.approx(tiny.perplexities(run)[results["exported_iteration"]], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("overlays", [["hq"], ["remap"], ["best"], ["best", "hq"]], ids="+".join)
def test_each_storage_is_as_small_as_promised_in_16_bits(fit, trained, tokenizer, tmp_path, overlays):
    dense = AutoModelForCausalLM.from_config(copy.deepcopy(trained.config), dtype=torch.bfloat16)
    dense.load_state_dict(trained.state_dict())
    dense.save_pretrained(tmp_path / "dense")
    tokenizer.save_pretrained(tmp_path / "dense")
    configs = [part for overlay in overlays for part in ("--config", overlay)]
    run = fit(
        f"--model.name_or_path={tmp_path / 'dense'}", *configs, "--model.retention=0.45", "--trainer.max_epochs=1"
    )
    targets = {name: t for name, t in dense.state_dict().items() if "_proj" in name}
    stored = {name: t for name, t in tiny.tensors_of(run / "model").items() if "_proj" in name}
    assert 0.445 <= sum(t.nbytes for t in stored.values()) / sum(t.nbytes for t in targets.values()) <= 0.45
    loaded = zssvd_pl.load(run / "model")
    assert loaded.dtype == torch.bfloat16
    assert {name: loaded.state_dict()[name].dtype for name in stored} == {name: t.dtype for name, t in stored.items()}
    assert (overlays != ["best"]) == any(t.dtype == torch.int8 for t in stored.values())
    assert ("best" in overlays) == any(name.endswith("order") for name in stored)
    reported = tiny.perplexities(run)[tiny.results_of(run)["exported_iteration"]]
    assert tiny.plain_perplexity(loaded) == pytest.approx(reported, rel=2e-2)


@pytest.mark.slow
def test_the_best_recipe_truncates_better_and_distillation_helps(fit, finished):
    """As it ships it learns only from the dense model. With the text's own tokens it lowers the perplexity too."""
    kl = [row["kl"]["held_back"] for row in tiny.results_of(fit("--config", "best"))["iterations"]]
    assert kl[-1] < kl[0] < tiny.results_of(finished)["iterations"][0]["kl"]["held_back"]
    labelled = ["--model.correction.label_weight=0.2", "--model.correction.judge=perplexity"]
    held_back = tiny.perplexities(fit("--config", "best", *labelled, name="labelled"), "held_back")
    assert held_back[-1] < held_back[0] < tiny.perplexities(finished, "held_back")[0]


def test_a_ruinous_distillation_is_undone(fit):
    run = fit("--config", "best", "--model.correction.rate=20", "--model.export=last", "--trainer.max_epochs=2")
    assert [row["undone"] for row in tiny.results_of(run)["iterations"]] == [False, True, True]
    torch.testing.assert_close(
        tiny.checkpoint_tensors(run), tiny.checkpoint_tensors(run, "iteration-000.ckpt"), rtol=0, atol=0
    )
    assert tiny.plain_perplexity(zssvd_pl.load(run / "model")) == pytest.approx(tiny.perplexities(run)[0], rel=1e-4)


def test_a_target_in_bytes_and_rounded_ranks(fit):
    run = fit(
        "--model.retention=null",
        "--model.target_bytes=80kB",
        "--model.storage=Pivoted",
        "--model.storage.rank_multiple=4",
    )
    assert 79_000 < sum(tensor.nbytes for tensor in tiny.tensors_of(run / "model").values()) <= 80_000
    assert {rank % 4 for rank in tiny.ranks_of(run).values() if rank} == {0}


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [[], ["--config=best", "--model.correction.windows_per_step=4"], ["--config=ablations/recompute"]],
    ids=["paper", "best", "recompute"],
)
@pytest.mark.parametrize(
    "setting",
    [
        ["--model.memory_limit=1kB", "--model.save_statistics=false"],
        ["--model.activation_checkpointing=true", "--data.batch_size=3", "--model.save_statistics=false"],
    ],
    ids=["limit", "checkpointing"],
)
def test_memory_settings_do_not_change_the_result(fit, method, setting):
    common = [*method, "--data.calibration_windows=9", "--trainer.max_epochs=1"]
    free, bounded = fit(*common), fit(*common, *setting, name="bounded")
    assert tiny.ranks_of(bounded) == tiny.ranks_of(free)
    assert tiny.perplexities(bounded) == pytest.approx(tiny.perplexities(free), rel=1e-3)
    assert not list(bounded.glob(".spill*"))


@pytest.mark.parametrize("architecture", ["llama", "gpt2"])
def test_one_shot_without_saved_statistics_needs_no_wide_covariance(tokenizer, architecture, tmp_path, monkeypatch):
    model, widths, add_gram = tiny.make_model(architecture, initializer_range=0.2), [], Sums.add_gram
    monkeypatch.setattr(
        Sums, "add_gram", lambda *arguments: widths.append(arguments[2].shape[-1]) or add_gram(*arguments)
    )
    options = {"seq_len": 32, "calibration_windows": 12, "batch_size": 12, "iterations": 0, "statistics_dir": tmp_path}
    options |= {"whitening": zssvd_pl.ActivationWhitening(ridge=0.1, shrinkage=0.3)}
    short = zssvd_pl.compress(model, tokenizer, [tiny.TEXT], 0.6, save_statistics=False, **options)
    assert max(widths) == 32
    full = zssvd_pl.compress(model, tokenizer, [tiny.TEXT], 0.6, **options)
    assert max(widths) > 32 and short.config.zssvd == full.config.zssvd
    torch.testing.assert_close(short(tiny.SAMPLE_IDS).logits, full(tiny.SAMPLE_IDS).logits, atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["bf16-true", "16-true", "bf16-mixed", "64-true"])
@pytest.mark.parametrize("recipe", [[], ["--config", "best"]], ids=["paper", "best"])
def test_precision_settings(fit, precision, recipe):
    common = [*recipe, "--trainer.max_epochs=1", "--data.calibration_windows=12", "--model.retention=0.8"]
    run = fit(*common, f"--trainer.precision={precision}")
    model = zssvd_pl.load(run / "model")
    assert model.dtype == torch.float32
    reported = tiny.perplexities(run)[tiny.results_of(run)["exported_iteration"]]
    assert tiny.plain_perplexity(model) == pytest.approx(reported, rel=2e-2)


def test_validate_after_fit_and_from_a_checkpoint(trained, tokenizer, tmp_path):
    module, trainer = (
        zssvd_pl.ZSSVDModule.from_model(trained, tokenizer, retention=0.6),
        trainer_in(tmp_path, max_epochs=0),
    )
    trainer.fit(module, datamodule=small_data())
    expected = tiny.plain_perplexity(module.compressed_model())
    reopened = zssvd_pl.ZSSVDModule.load_from_checkpoint(
        tmp_path / "checkpoints/last.ckpt", model=trained, tokenizer=tokenizer
    )
    for candidate in (module, reopened):
        scores = trainer.validate(candidate, datamodule=small_data(), verbose=False)
        assert scores[0]["perplexity/text"] == pytest.approx(expected, rel=1e-5)


def test_a_trainer_without_max_epochs_is_refused(trained, tokenizer, tmp_path):
    with pytest.raises(zssvd_pl.ZSSVDError, match="max_epochs"):
        trainer_in(tmp_path).fit(zssvd_pl.ZSSVDModule.from_model(trained, tokenizer), datamodule=small_data())
