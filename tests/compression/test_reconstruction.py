"""The pipeline that fits pruned MLPs as a whole, against plain transformers and least squares."""

import copy

import pytest
import torch

import zssvd_pl
from tests import tiny
from tests.compression.test_pruned import PRUNED, slow
from tests.compression.test_resume import assert_same_run
from tests.compression.test_sequential import die_at_stage, watched, weights_of
from tests.model import families
from zssvd_pl.compression.pipelines import reconstruction
from zssvd_pl.model.structure.targets import find_structure

OPTIONS = {"seq_len": 32, "calibration_windows": 60, "batch_size": 25, "iterations": 0, "save_statistics": False}


@pytest.fixture
def prune(tokenizer, monkeypatch):
    """Gives the stock model, and the windows that it was fitted on."""
    windows, fitted = [], reconstruction.Reconstruction.fitted

    def watch(self, context, *more):
        windows[:] = [batch.ids for batch in context.batches]
        return fitted(self, context, *more)

    def run(dense, **options):
        options |= OPTIONS | {"selection": zssvd_pl.UniformWidth(8), "generated_share": 0}
        return zssvd_pl.compress(dense, tokenizer, [tiny.TEXT], 0.75, recipe="pruned", **options), torch.cat(windows)

    monkeypatch.setattr(reconstruction.Reconstruction, "fitted", watch)
    return run


@pytest.mark.parametrize("family", ["gpt2", "phi3", "gemma2", *slow("llama", "gpt_neox", "falcon")])
def test_the_error_that_is_trained_away_is_that_of_the_stock_model(family, prune, monkeypatch):
    dense, errors, reconstruct = families.make(family), [], reconstruction.reconstruct
    for name, bias in dense.named_parameters():
        if name.endswith("bias"):
            bias.data.normal_(std=0.1)

    def watch(mlp, examples, *more):
        pieces = [piece for number in range(examples.steps + 1) for piece in examples.pieces(number)]
        for _ in "before", "after":
            errors.append(sum(float((mlp(x) * weights - y).square().sum()) for x, weights, y in pieces))
            if len(errors) % 2:
                reconstruct(mlp, examples, *more)

    monkeypatch.setattr(reconstruction, "reconstruct", watch)
    small, ids = prune(dense)
    last = find_structure(dense).calls[-1]
    theirs, ours = (watched(model, last, ids) for model in (dense, small))
    streams = ["y"] if family == "gemma2" else ["entering", "leaving"]
    lacking = (theirs[streams[-1]] - ours[streams[-1]]) * weights_of(theirs, streams)
    assert len(errors) == 2 * dense.config.num_hidden_layers and errors[-1] != errors[-2]
    assert errors[-1] == pytest.approx(float(lacking.square().sum()), rel=1e-3)


@pytest.mark.slow
def test_channels_are_chosen_and_made_up_for_on_the_real_inputs(trained, prune):
    whitening = zssvd_pl.ActivationWhitening(ridge=1e-6, shrinkage=0)
    small, ids = prune(trained, whitening=whitening, pipeline=zssvd_pl.Reconstruction(step=0, passes=0))
    hybrid, name = copy.deepcopy(small), "model.layers.1.mlp.down_proj"
    whole = hybrid.model.layers[1].mlp = trained.model.layers[1].mlp
    seen, weights = watched(hybrid, name, ids), weights_of(watched(trained, name, ids), ["entering", "leaving"])
    x, y, narrow = seen["x"] * weights, seen["y"] * weights, small.model.layers[1].mlp

    def fit(columns):
        solution = torch.linalg.lstsq(x[:, columns], y).solution
        return float((x[:, columns] @ solution - y).square().sum()), solution.T.float()

    kept = list(range(x.shape[1]))
    while len(kept) > narrow.up_proj.out_features:
        kept.remove(min(kept, key=lambda channel: fit([other for other in kept if other != channel])[0]))
    torch.testing.assert_close(narrow.up_proj.weight, whole.up_proj.weight[kept])
    torch.testing.assert_close(narrow.down_proj.weight, fit(kept)[1], atol=1e-3, rtol=1e-2)


def test_an_mlp_with_an_unknown_activation_is_pruned_untrained(prune):
    dense = families.make("llama", hidden_act="tanh")
    trained, untrained = (prune(dense, pipeline=zssvd_pl.Reconstruction(passes=passes))[0] for passes in (4, 0))
    torch.testing.assert_close(trained.state_dict(), untrained.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_it_lowers_the_kl_and_neither_little_memory_nor_a_killed_run_changes_that(fit, monkeypatch, capsys):
    options = [*PRUNED, "--data.calibration_windows=80", "--model.retention=0.45", "--trainer.max_epochs=0"]
    cases = {
        "sequential": ["--model.pipeline=Sequential"],
        "untrained": ["--model.pipeline.passes=0"],
        "unbroken": [],
        "tight": ["--model.memory_limit=1kB", "--model.host_memory=1"],
    }
    runs = {name: fit(*options, *more, name=name) for name, more in cases.items()}
    kl = {name: tiny.results_of(run)["iterations"][0]["kl"]["held_back"] for name, run in runs.items()}
    assert kl["unbroken"] < 0.9 * min(kl["sequential"], kl["untrained"])
    assert kl["tight"] == pytest.approx(kl["unbroken"], rel=1e-3)
    die_at_stage(6, monkeypatch)
    with pytest.raises((MemoryError, SystemExit)):
        fit(*options)
    assert_same_run(fit(*options), runs["unbroken"])
    assert "Resuming after model.layers.1.self_attn.o_proj" in capsys.readouterr().err


@pytest.mark.parametrize("option", [{"rate": 0}, {"steps": 0}, {"passes": -1}, {"step": 2}], ids=str)
def test_bad_options_are_named(option):
    with pytest.raises(zssvd_pl.ZSSVDError, match=f"pipeline.{next(iter(option))} must"):
        zssvd_pl.Reconstruction(**option)
