"""The pruning methods that the paper compares with, against their definitions in plain transformers."""

import copy
import itertools

import pytest
import torch

import zssvd_pl
from tests import tiny
from tests.model import families
from zssvd_pl.baselines import bonsai
from zssvd_pl.compression.allocation import widths

NAMES = {"wanda-sp": {}, "flap": {}, "llm-pruner": {}, "bonsai": {"submodels": 4, "windows": 2}, "slicegpt": {}}


@pytest.fixture
def pruned(tokenizer, monkeypatch):
    """Gives the pruned model, and the windows that it was calibrated on."""
    seen, informed = [], widths.Pruning.informed
    monkeypatch.setattr(widths.Pruning, "informed", lambda self, probe: seen.append(probe) or informed(self, probe))

    def run(model, name, retention=0.7, **options):
        options |= {"seq_len": 32, "calibration_windows": 6, "held_back_windows": 1, "save_statistics": False}
        small = zssvd_pl.compress(model, tokenizer, [tiny.TEXT], retention, recipe=f"baselines/{name}", **options)
        return small, seen[-1].calibration.corpus.windows

    return run


def consumers(model):
    return {name: layer for name, layer in model.named_modules() if name.endswith(("o_proj", "down_proj"))}


@torch.no_grad()
def inputs_of(model, layers, windows):
    found = {}
    keep = lambda name: lambda _, args: found.update({name: args[0].flatten(0, 1)})  # noqa: E731
    hooks = [layer.register_forward_pre_hook(keep(name)) for name, layer in layers.items()]
    model(windows)
    for hook in hooks:
        hook.remove()
    return found


def kept_of(small, name):
    """For each column, whether it stays."""
    layer = small.get_submodule(name)
    kept = getattr(layer, "kept", torch.arange(layer.in_features))
    return torch.isin(torch.arange(layer.in_features), kept)


def by_unit(name, scores):
    return scores.view(2, -1).mean(1).repeat_interleave(16) if "o_proj" in name else scores


def check_same_share_and_lowest_go(small, scores):
    assert max(kept := [int(kept_of(small, name).sum()) for name in scores if "down" in name]) - min(kept) <= 1
    for name, own in scores.items():
        stays, own = kept_of(small, name), by_unit(name, own)
        assert not stays.all() and own[stays].min() > own[~stays].max()


def test_wanda_sp(trained, pruned):
    small, windows = pruned(trained, "wanda-sp")
    inputs = inputs_of(trained, consumers(trained), windows)
    check_same_share_and_lowest_go(
        small, {name: (one.weight.abs() * inputs[name].norm(dim=0)).sum(0) for name, one in consumers(trained).items()}
    )


def test_llm_pruner(trained, pruned):
    small, windows = pruned(trained, "llm-pruner")
    model, scores = copy.deepcopy(trained).requires_grad_(), {}
    model.zero_grad()
    model(windows, labels=windows).loss.backward()
    for name, layer in consumers(model).items():
        *producers, _ = (
            part for part in model.get_submodule(name.rpartition(".")[0]).children() if hasattr(part, "weight")
        )
        units, size = (2, 16) if "o_proj" in name else (80, 1)
        total = sum((one.weight * one.weight.grad).abs().view(units, -1).sum(1) for one in producers)
        total += (layer.weight * layer.weight.grad).abs().T.reshape(units, -1).sum(1)
        scores[name] = total.repeat_interleave(size)
    check_same_share_and_lowest_go(small, scores)
    spared, _ = pruned(trained, "llm-pruner", selection=zssvd_pl.TaylorGroups(spared_first=0.5))
    assert all("layers.1" in name for name in spared.config.zssvd["layers"])


@torch.no_grad()
def test_flap_removes_the_lowest_standardised_scores_and_puts_the_mean_in_their_place(trained, pruned):
    small, windows = pruned(trained, "flap")
    model, inputs, staying, going = (
        copy.deepcopy(trained),
        inputs_of(trained, consumers(trained), windows),
        [[], []],
        [[], []],
    )
    for name, layer in consumers(model).items():
        scores, stays = inputs[name].var(0) * layer.weight.square().sum(0), kept_of(small, name)
        scores = by_unit(name, (scores - scores.mean()) / scores.std())
        staying["down" in name] += scores[stays].tolist()
        going["down" in name] += scores[~stays].tolist()
        layer.register_forward_pre_hook(lambda _, args, s=stays, x=inputs[name]: args[0].where(s, x.mean(0)))
    assert min(staying[1]) > max(going[1]) and min(staying[0]) > max(going[0] + going[1])  # heads, and channels
    torch.testing.assert_close(small(windows).logits, model(windows).logits, atol=1e-4, rtol=1e-4)


def test_bonsais_regression_finds_what_each_unit_adds():
    masks, effects = torch.tensor(list(itertools.product([False, True], repeat=4))), torch.tensor([0.5, -1, 0, 2])
    assert bonsai.relevances(masks, (3 + masks.float() @ effects).tolist()) == pytest.approx(effects.tolist(), abs=1e-3)


@pytest.mark.slow
@torch.no_grad()
def test_bonsai_removes_the_doubtful_channels_that_are_missed_least(trained, pruned):
    selection = zssvd_pl.SubmodelRegression(step=0.025, submodels=80, windows=6)
    small, windows = pruned(trained, "bonsai", 0.995, selection=selection)
    inputs, effects = inputs_of(trained, consumers(trained), windows), {}
    for name, layer in (pair for pair in consumers(trained).items() if "down" in pair[0]):
        for unit in (layer.weight.abs() * inputs[name].norm(dim=0)).sum(0).argsort()[:4].tolist():
            with layer.register_forward_pre_hook(lambda _, args, u=unit: args[0].index_fill(-1, torch.tensor(u), 0)):
                effects[name, unit] = trained(windows, labels=windows).loss.item()
    gone = {(name, unit) for name in consumers(trained) for unit in (~kept_of(small, name)).nonzero()[:, 0].tolist()}
    assert gone and gone == set(sorted(effects, key=effects.get)[: len(gone)])


@torch.no_grad()
def test_slicegpt_projects_the_stream_onto_its_principal_components_before_each_norm(trained, pruned):
    small, windows = pruned(trained, "slicegpt")
    width, decoder = len(small.model.layers[1].mlp.up_proj.kept), trained.model
    norms = {name: part for name, part in decoder.layers.named_modules() if name.endswith("layernorm")}
    normed = (torch.nn.functional.rms_norm(x, (32,)) for x in inputs_of(trained, norms, windows).values())
    bases = [torch.linalg.svd(x, full_matrices=False)[2][:width] for x in normed]
    projections = iter([*(basis.T @ basis for basis in bases[1:]), torch.eye(32)])
    x = decoder.embed_tokens(windows)
    positions, mask = decoder.rotary_emb(x, torch.arange(32)[None]), torch.ones(32, 32).tril().log()[None, None]
    for block in decoder.layers:
        x = (x + block.self_attn(block.input_layernorm(x), positions, mask)[0]) @ next(projections)
        x = (x + block.mlp(block.post_attention_layernorm(x))) @ next(projections)
    assert width == 16
    torch.testing.assert_close(small(windows).logits, trained.lm_head(decoder.norm(x)), atol=5e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_each_keeps_to_the_budget_and_reports_what_it_exports(name, fit):
    options = [f"--model.selection.{key}={value}" for key, value in NAMES[name].items()]
    run = fit(f"--config=baselines/{name}", "--data.calibration_windows=8", "--trainer.max_epochs=0", *options)
    assert (0.4 if name == "slicegpt" else 0.595) < tiny.results_of(run)["sizes"]["retention"] <= 0.6
    assert tiny.plain_perplexity(zssvd_pl.load(run / "model")) == pytest.approx(tiny.perplexities(run)[0], rel=1e-4)


@pytest.mark.parametrize("family", ["gpt2", "gemma2", "granite"])
def test_slicegpt_refuses_other_blocks(family, pruned):
    with pytest.raises(zssvd_pl.ZSSVDError, match="built like Llama's"):
        pruned(families.make(family, **{"residual_multiplier": 0.5} if family == "granite" else {}), "slicegpt")
