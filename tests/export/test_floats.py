"""NVFP4 and FP8 checkpoints, in transformers with the format's own library."""

import json

import pytest
import torch
from compressed_tensors.quantization import QuantizationConfig, preset_name_to_scheme
from transformers import AutoModelForCausalLM

import zssvd_pl
from tests import tiny
from tests.export.stock import VLLM, source
from tests.export.test_compressed_tensors import schemes_of

RECIPES = {
    "NVFP4A16": ["--config=nvfp4", "--model.bits_per_weight=4.6"],
    "NVFP4": ["--config=nvfp4", "--config=w4a4", "--model.bits_per_weight=4.6"],
    "FP8_DYNAMIC": ["--config=fp8", "--model.bits_per_weight=9"],
}
FEW = ["--model.retention=null", *VLLM[3:]]


def run_of(fit, preset, folder, *more, family="llama"):
    return fit(*RECIPES[preset], *FEW, source(family, folder, torch.bfloat16), *more)


def settings_of(run):
    return json.loads((run / "vllm/config.json").read_text())["quantization_config"]


@torch.no_grad()
def assert_layers_alike(run):
    """Layer by layer on the same inputs: one activation that rounds the other way would spread through a model."""
    stock, own = AutoModelForCausalLM.from_pretrained(run / "vllm"), zssvd_pl.load(run / "model", exact=True)
    stock(tiny.SAMPLE_IDS)  # which unpacks it
    for name in schemes_of(run):
        theirs, ours = stock.get_submodule(name), own.get_submodule(name)
        coded = ours.layout.coded_rows(ours.stored(), slice(None))
        torch.testing.assert_close(theirs.weight.float(), coded, rtol=0, atol=0)
        x = torch.randn(64, ours.in_features, generator=torch.Generator().manual_seed(0)) / 4
        scales = ours.layout.column_scales(ours.stored())
        found, right = theirs.float()(x if scales is None else x * scales), ours(x)
        assert (found - right).norm() < 1e-4 * right.norm()


@pytest.mark.parametrize("preset", RECIPES)
def test_the_library_reads_the_weights_that_were_scored_and_rounds_inputs_alike(preset, fit, tmp_path):
    run = run_of(fit, preset, tmp_path)
    ((_, group),) = QuantizationConfig(**settings_of(run)).config_groups.items()
    right = preset_name_to_scheme(preset, group.targets)
    for role in ("weights", "input_activations"):
        for key in ("num_bits", "type", "strategy", "group_size", "symmetric", "dynamic", "scale_dtype"):
            assert getattr(getattr(group, role), key, None) == getattr(getattr(right, role), key, None)
    assert_layers_alike(run)
    written = sum(tensor.nbytes for tensor in tiny.tensors_of(run / "vllm").values())
    assert 0 <= tiny.results_of(run)["sizes"]["model_bytes"] - written <= 8 * len(schemes_of(run))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["NVFP4A16", "NVFP4"])
def test_a_larger_size_lifts_the_layers_that_lose_most_and_joined_ones_share_their_global_scales(preset, fit, tmp_path):
    name = source("qwen2", tmp_path, torch.bfloat16)
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "source")
    for block in model.model.layers:
        block.self_attn.k_proj.weight.data /= 64
        block.self_attn.o_proj.weight.data /= 64
    model.model.layers[0].mlp.down_proj.weight.data /= 64
    model.save_pretrained(tmp_path / "source")
    run = fit(*RECIPES[preset], *FEW, name, "--model.bits_per_weight=5.2")
    lifted = [name for name, scheme in schemes_of(run).items() if scheme["bits"] == 8]
    assert [name for name in lifted if "mlp" in name] == ["model.layers.1.mlp.down_proj"]
    assert settings_of(run)["format"] == "mixed-precision"
    tensors, attention = tiny.tensors_of(run / "vllm"), "model.layers.0.self_attn"
    own = tiny.checkpoint_tensors(run)
    assert not own[f"{attention}.q_proj.weight_global"].equal(own[f"{attention}.k_proj.weight_global"])
    for key in ["weight_global_scale", "input_global_scale"][: 1 + (preset == "NVFP4")]:
        assert len({float(tensors[f"{attention}.{role}_proj.{key}"]) for role in "qkv"}) == 1
    assert_layers_alike(run)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["NVFP4", "FP8_DYNAMIC"])
def test_the_scores_include_the_rounding_of_activations(preset, fit, tmp_path, monkeypatch):
    run = fit(*RECIPES[preset], *FEW, source("llama", tmp_path), f"--model.bits_per_weight={4.6 + 5 * ('8' in preset)}")
    dense, own = AutoModelForCausalLM.from_pretrained(tmp_path / "source"), zssvd_pl.load(run / "model", exact=True)
    reported = tiny.results_of(run)["iterations"][0]["kl"]["other"]
    assert tiny.plain_kl_and_top1(own, dense)[0] == pytest.approx(reported, rel=0.02)
    monkeypatch.setattr(type(own.model.layers[0].mlp.up_proj.layout), "input_rounding", lambda *_: None)
    assert tiny.plain_kl_and_top1(own, dense)[0] < 0.8 * reported


@torch.no_grad()
def test_the_global_scale_spans_the_calibration_inputs_with_little_to_spare(fit, tmp_path):
    with torch.enable_grad():
        run = run_of(fit, "NVFP4", tmp_path)
    dense, peaks = AutoModelForCausalLM.from_pretrained(tmp_path / "source"), {}
    for name in schemes_of(run):
        dense.get_submodule(name).register_forward_pre_hook(lambda _, x, n=name: peaks.update({n: x[0].abs().max()}))
    dense(tiny.scored_windows())
    tensors = tiny.tensors_of(run / "vllm")
    assert all(1 / 12 < peak * tensors[f"{name}.input_global_scale"] / 2688 < 1.2 for name, peak in peaks.items())


@pytest.mark.usefixtures("never_undone")
def test_distillation_trains_the_norms_of_nvfp4(fit, tmp_path):
    distil = ["--trainer.max_epochs=1", "--model.correction.skip_below=0", "--model.export=last"]
    run = run_of(fit, "NVFP4A16", tmp_path, *distil)
    first, last = tiny.checkpoint_tensors(run, "iteration-000.ckpt"), tiny.checkpoint_tensors(run)
    assert {name.rpartition(".")[2] for name in last if not first[name].equal(last[name])} == {"input_scale"}


@pytest.mark.slow
@pytest.mark.parametrize("preset", RECIPES)
def test_experts_are_written_one_by_one(preset, fit, tmp_path):
    run = run_of(fit, preset, tmp_path, family="qwen3_moe")
    tensors, own = tiny.tensors_of(run / "vllm"), zssvd_pl.load(run / "model", exact=True)
    layer, names = own.get_submodule("model.layers.1.mlp.experts.slices.0.2"), ("gate_proj", "up_proj")
    found = []
    for name in (f"model.layers.1.mlp.experts.2.{name}" for name in names):
        scale = tensors[f"{name}.weight_scale"].float()
        if preset == "FP8_DYNAMIC":
            found.append(tensors[f"{name}.weight"].float() * scale)
        else:
            from compressed_tensors.compressors.nvfp4.helpers import unpack_fp4_from_uint8

            levels = unpack_fp4_from_uint8(tensors[f"{name}.weight_packed"], len(scale), 16 * scale.shape[1]).float()
            found.append(levels * scale.repeat_interleave(16, 1) / tensors[f"{name}.weight_global_scale"])
    torch.testing.assert_close(torch.cat(found), layer.layout.product(layer.stored()), rtol=0, atol=0)
    inputs = {float(value) for key, value in tensors.items() if "1.mlp.experts" in key and "up_proj.input_g" in key}
    assert len(inputs) == (preset == "NVFP4")


@pytest.mark.slow
@pytest.mark.parametrize("options", [RECIPES["NVFP4A16"], RECIPES["FP8_DYNAMIC"], VLLM], ids=["FP4", "FP8", "integers"])
def test_compare_and_evaluate_score_the_folder(options, fit, inputs, tmp_path, capsys):
    run = fit(*options, *FEW, source("llama", tmp_path, torch.bfloat16))
    reported, few = tiny.results_of(run)["iterations"][0]["kl"]["other"], [f"{inputs}/other.txt", "--seq_len=32"]
    capsys.readouterr()
    tiny.zssvd("compare", tmp_path / "source", run / "vllm", "--text", *few, "--windows=5", f"--output={run}/page.html")
    printed = capsys.readouterr()
    kl = float(printed.out.split("±")[-2].split()[-1])
    if options is RECIPES["FP8_DYNAMIC"]:
        assert 0 < kl < reported and "without the rounding of its activations" in printed.err
    else:
        assert kl == pytest.approx(reported, rel=0.15) and "Notice" not in printed.err
    models = [f"--model={run}/vllm", f"--dense={tmp_path}/source"]
    tiny.zssvd("evaluate", *models, f"--evaluation=[{few[0]}]", few[1], "--evaluation_windows=5")
    scores = json.loads(capsys.readouterr().out)
    assert scores["kl"]["other"] == pytest.approx(kl, rel=0.02)
    assert scores["bytes"] == (run / "vllm/model.safetensors").stat().st_size
