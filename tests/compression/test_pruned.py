"""Pruned models, against plain transformers."""

import copy
import json

import pytest
import torch
from safetensors.torch import save_file
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from tests.model import families
from zssvd_pl.model.structure.couplings import find_couplings
from zssvd_pl.model.structure.targets import find_structure

PRUNED = [
    "--config=pruned",
    "--model.selection.multiple=8",
    "--data.generated_share=0",
    "--data.calibration_windows=16",
]
MOST = ["--trainer.max_epochs=1"]


def prune(model, folder, retention=0.75, iterations=0, **selection):
    """The stock model as it is loaded, after a check that it has the KL that the run found."""
    (folder / "other.txt").write_text(tiny.OTHER_TEXT, encoding="utf-8")
    text = {"seq_len": 32, "calibration_windows": 8, "held_back_windows": 2, "generated_share": 0, "prompts": []}
    text |= {"evaluation": [str(folder / "other.txt")], "evaluation_windows": 5, "batch_size": 8}
    options = {"selection": zssvd_pl.UniformWidth(8, **selection), "iterations": iterations, "save_statistics": False}
    before, run = copy.deepcopy(model.state_dict()), folder / "run"
    small = zssvd_pl.compress(
        model, tiny.make_tokenizer(), [tiny.TEXT], retention, recipe="pruned", output_dir=run, **options, **text
    )
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    loaded, results = type(model).from_pretrained(run / "model"), tiny.results_of(run)
    reported = results["iterations"][results["exported_iteration"]]["kl"]["other"]
    for one in (small, loaded):
        assert type(one) is type(model)
        assert tiny.plain_kl_and_top1(one, model)[0] == pytest.approx(reported, rel=2e-3, abs=1e-6)
    assert reported > 1e-5 and results["sizes"]["retention"] <= retention
    assert sum(weight.nbytes for weight in loaded.parameters()) <= results["sizes"]["model_bytes"]
    return loaded


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


@pytest.mark.parametrize("family", [*tiny.ARCHITECTURES, "gpt_oss", "deepseek_v3", "granitemoe"])
def test_couplings_are_found(family):
    model = families.make(family)
    kinds = [coupling.kind for coupling in find_couplings(model, find_structure(model))]
    expected = {"falcon": "channels", "deepseek_v3": "channels", "qwen2_moe": "channels experts heads"}
    expected |= dict.fromkeys(["mixtral", "gpt_oss", "granitemoe"], "experts heads")
    assert sorted(set(kinds)) == expected.get(family, "channels heads").split()


@pytest.mark.parametrize(
    "family", ["gpt2", "phi3", *slow("gemma2", "gpt_neox", "falcon", "qwen2", "gemma3", "qwen3_5_text")]
)
def test_channels(family, tmp_path):
    prune(families.make(family), tmp_path)


@pytest.mark.parametrize("family", ["mixtral", *slow("qwen2_moe", "gpt_oss", "granitemoe", "llama4_text", "olmoe")])
def test_experts(family, tmp_path):
    model = families.make(family)
    config = prune(model, tmp_path, 0.9, iterations=1).config
    assert (getattr(config, "num_local_experts", None) or config.num_experts) in (2, 3)


def test_the_expert_that_does_least_goes(tmp_path):
    model = families.make("mixtral")
    for block, idle in zip(model.model.layers, (2, 0), strict=True):
        block.mlp.experts.down_proj.data[idle] *= 0.01
    small = prune(model, tmp_path, 0.9)
    for old, new, kept in zip(model.model.layers, small.model.layers, ([0, 1, 3], [1, 2, 3]), strict=True):
        assert torch.equal(new.mlp.gate.weight, old.mlp.gate.weight[kept])


@pytest.mark.parametrize("family", ["qwen3", *slow("llama", "qwen2", "gemma3_text")])
def test_heads_and_blocks(family, tmp_path):
    model = families.make(family, num_hidden_layers=3)
    for name, weight in model.model.layers[1].named_parameters():
        if name.endswith(("o_proj.weight", "down_proj.weight")) and family != "gemma3_text":
            weight.data *= 0.01
    model.model.layers[1].input_layernorm.weight.data += 0.5
    small = prune(model, tmp_path, 0.5, remove_heads=1, remove_blocks=1)
    assert (small.config.num_hidden_layers, small.config.num_key_value_heads) == (2, 1)
    if family != "gemma3_text":  # its norms undo the scale
        assert all(block.input_layernorm.weight.max() == 1 for block in small.model.layers)


@pytest.mark.parametrize(
    ("family", "selection", "words"),
    [
        ("gpt2", {"remove_heads": 1}, "config cannot say"),
        ("gpt2", {"remove_blocks": 1}, "cannot be removed whole"),
        ("llama", {"remove_heads": 2}, "must be below 2"),
        ("llama", {"remove_blocks": 2}, "must be below 2"),
        ("glm4_moe", {"retention": 0.5}, "cannot be reached"),
    ],
)
def test_what_a_config_cannot_say_is_refused_before_any_work(family, selection, words, tmp_path, monkeypatch):
    monkeypatch.setattr("zssvd_pl.module.start_run", lambda *_: pytest.fail("started"))
    with pytest.raises(zssvd_pl.ZSSVDError, match=words):
        prune(families.make(family), tmp_path, **selection)


@pytest.mark.slow
def test_it_has_no_code_of_ours_distils_and_is_a_source_for_another_recipe(fit):
    run = fit(*PRUNED, *MOST)
    config, kl = json.loads((run / "model/config.json").read_text()), tiny.results_of(run)["iterations"]
    assert config["intermediate_size"] == 32 and "auto_map" not in config and not list(run.glob("model/*.py"))
    assert kl[1]["kl"]["held_back"] < kl[0]["kl"]["held_back"]
    for model in (AutoModelForCausalLM.from_pretrained(run / "model"), zssvd_pl.load(run / "model")):
        assert tiny.plain_perplexity(model) == pytest.approx(tiny.perplexities(run)[1], rel=1e-4)
    again = fit(f"--model.name_or_path={run / 'model'}", "--trainer.max_epochs=0", name="again")
    assert tiny.plain_perplexity(zssvd_pl.load(again / "model")) == pytest.approx(tiny.perplexities(again)[0], rel=1e-4)


@pytest.mark.slow
def test_best_prunes_an_mlp_with_idle_channels_and_factors_the_attention(trained, tokenizer):
    model = copy.deepcopy(trained)
    model.model.layers[0].mlp.down_proj.weight.data[:, 32:] *= 1e-3
    options = {"seq_len": 32, "calibration_windows": 16, "iterations": 0, "generated_share": 0}
    both, ranks = (
        zssvd_pl.compress(model, tokenizer, [tiny.TEXT], 0.5, recipe="best", selection=selection, **options)
        for selection in (zssvd_pl.RankAndWidth(multiple=8), zssvd_pl.SecondOrder())
    )
    assert both.model.layers[0].mlp.up_proj.kept.max() < 32
    assert any(scheme["rank"] for name, scheme in both.config.zssvd["layers"].items() if "attn" in name)
    assert tiny.plain_kl_and_top1(both, model)[0] < tiny.plain_kl_and_top1(ranks, model)[0]


def test_tensors_beside_the_model_are_left_out_only_on_request_and_options_reach_the_loader(
    fit, refused, trained, tmp_path
):
    trained.save_pretrained(source := tmp_path / "source")
    tiny.make_tokenizer().save_pretrained(source)
    more = {"mtp.mlp.up_proj.weight": torch.ones(80, 32)}
    save_file(tiny.tensors_of(source) | more, source / "model.safetensors", {"format": "pt"})
    options = [*PRUNED, f"--model.name_or_path={source}", "--trainer.max_epochs=0"]
    assert refused(fit, *options).endswith("--model.accept further_tensors")
    run = fit(*options, "--model.accept=further_tensors")
    assert more.keys().isdisjoint(tiny.tensors_of(run / "model")) and "mtp.mlp" in str(tiny.results_of(run)["notices"])
    assert zssvd_pl.load(run / "model", attn_implementation="eager").config._attn_implementation == "eager"


@pytest.mark.slow
def test_the_least_size_within_a_kl_and_a_resumed_run(fit):
    run = fit(*PRUNED, "--model.retention=null", "--model.max_kl=0.1", "--trainer.max_epochs=0")
    assert tiny.results_of(run)["iterations"][0]["kl"]["held_back"] <= 0.1
    fit(*PRUNED, "--trainer.max_epochs=0", name="broken")
    resumed, unbroken = fit(*PRUNED, *MOST, "--ckpt_path=last", name="broken"), fit(*PRUNED, *MOST, name="unbroken")
    torch.testing.assert_close(tiny.tensors_of(resumed / "model"), tiny.tensors_of(unbroken / "model"))
