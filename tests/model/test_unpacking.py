"""Sources are accounted for: quantized ones against their own library, and files that disagree with their config."""

import json

import pytest
import torch
import transformers
from compressed_tensors.compressors import ModelCompressor
from compressed_tensors.quantization import QuantizationConfig, apply_quantization_config, preset_name_to_scheme
from compressed_tensors.quantization.lifecycle.forward import fake_quantize
from safetensors.torch import save_file

import zssvd_pl
from tests import tiny
from zssvd_pl import ZSSVDError
from zssvd_pl.errors import Loss
from zssvd_pl.model.source.dense import SourceModel

WIDE = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 1}
PRESETS = ["W4A16", "W4A16_ASYM", "W8A16", "W8A8", "FP8", "FP8_DYNAMIC", "FP8_BLOCK", "NVFP4A16", "MXFP4A16"]


def saved(model, folder, tensors=None, **settings):
    model.save_pretrained(folder), tiny.make_tokenizer().save_pretrained(folder)
    save_file(tiny.tensors_of(folder) | (tensors or {}), folder / "model.safetensors", {"format": "pt"})
    (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | settings))
    return SourceModel(str(folder))


@pytest.mark.parametrize("number", range(len(PRESETS)), ids=PRESETS)
@torch.no_grad()
def test_any_two_schemes_are_read_as_their_library_rounds_them(number, tmp_path):
    model, parts, right = tiny.make_model(**WIDE).bfloat16(), {"self_attn": number, "mlp": number - 2}, {}
    groups = {part: preset_name_to_scheme(PRESETS[at], [f"re:.*{part}.*_proj"]) for part, at in parts.items()}
    apply_quantization_config(model, QuantizationConfig(config_groups=groups))
    for name, layer in ((name, layer) for name, layer in model.named_modules() if hasattr(layer, "weight_scale")):
        grid = layer.quantization_scheme.weights
        layer.weight_scale.copy_(2.0 ** -torch.randint(5, 9, layer.weight_scale.shape))
        for key, value in (("weight_global_scale", 0.5), ("input_scale", 1)):
            getattr(layer, key, torch.empty(0)).fill_(value)
        zero = getattr(layer, "weight_zero_point", None)
        zero = None if zero is None else zero.copy_(torch.randint(-2, 3, zero.shape) * (not grid.symmetric))
        scale = getattr(layer, "weight_global_scale", None)
        right[name] = fake_quantize(layer.weight, layer.weight_scale, zero, grid, global_scale=scale)
    (packer := ModelCompressor.from_pretrained_model(model)).compress_model(model)
    model.save_pretrained(tmp_path), packer.update_config(tmp_path)
    read = SourceModel(str(tmp_path)).model
    torch.testing.assert_close({name: read.get_submodule(name).weight for name in right}, right)


@pytest.mark.parametrize("scale", ["weight_scale", "weight_scale_inv"])
def test_fp8_with_short_blocks_experts_and_a_further_head(scale, tmp_path):
    model = tiny.make_model("qwen3_moe", moe_intermediate_size=24)
    saved(model, tmp_path)
    exact, tensors = tiny.tensors_of(tmp_path) | {"mtp.up_proj.weight": torch.randn(40, 32)}, {}
    for name, weight in ((name, weight) for name, weight in exact.items() if name.endswith("proj.weight")):
        scales = 2.0 ** -torch.randint(6, 9, [-(-side // 16) for side in weight.shape])
        spread = torch.kron(scales, torch.ones(16, 16))[: len(weight), : weight.shape[1]]
        tensors |= {name: (codes := (weight / spread).clamp(-448, 448).to(torch.float8_e4m3fn))}
        tensors[name.removesuffix("weight") + scale] = scales
        weight.copy_(codes.float() * spread)
    further = exact.pop("mtp.up_proj.weight")
    right = saved(model, tmp_path / "plain", exact).model
    source = saved(model, tmp_path, tensors, quantization_config={"quant_method": "fp8", "weight_block_size": [16, 16]})
    torch.testing.assert_close(
        (source.model.state_dict(), source.unused), (right.state_dict(), {"mtp.up_proj.weight": further})
    )
    with pytest.raises(ZSSVDError, match="its config does not say so"):
        assert saved(model, tmp_path / "undeclared", tensors).model
    with pytest.raises(ZSSVDError, match="has no scale"):
        codes = {name: tensor for name, tensor in tensors.items() if name.endswith("weight")}
        assert saved(model, tmp_path / "bare", codes, quantization_config={"quant_method": "fp8"}).model


@pytest.mark.parametrize(
    ("name", "settings", "is_loss"),
    [
        ("model.layers.0.self_attn.q_proj.bias", {}, True),
        ("model.layers.1.self_attn.q_norm.weight", {}, True),
        ("model.layers.2.mlp.up_proj.weight", {}, True),
        ("lm_head.bias", {}, True),
        ("model.layers.2.mlp.up_proj.weight", {"num_nextn_predict_layers": 1}, False),
        ("mtp.layers.0.mlp.up_proj.weight", {}, False),
        ("v_head.summary.weight", {}, False),
    ],
)
def test_a_tensor_that_the_config_leaves_out_is_a_loss(name, settings, is_loss, tmp_path):
    source = saved(tiny.make_model(), tmp_path, {name: torch.ones(32)}, **settings)
    assert list(source.unused) == [name] and any(isinstance(one, Loss) for one in source.notices()) == is_loss


def test_a_model_in_memory_must_agree_with_its_config(tokenizer):
    (model := tiny.make_model()).config.intermediate_size = 64
    with pytest.raises(ZSSVDError, match=r"does not describe .*mlp"):
        zssvd_pl.compress(model, tokenizer, [tiny.TEXT], 0.6, seq_len=8)


def test_side_files_travel_and_private_ones_do_not(tmp_path):
    saved(tiny.make_model(), source := tmp_path / "source", auto_map={"AutoConfig": "gone.Config"})
    save_file({"mtp.weight": torch.ones(3)}, source / "mtp.safetensors")
    for name in ("tekken.json", "training_args.bin", "notes.txt"):
        (source / name).write_text("{}")
    few = {"seq_len": 8, "calibration_windows": 4, "iterations": 0, "prompts": [], "generated_share": 0}
    with torch.autocast("cpu"):
        zssvd_pl.compress(
            source, None, [tiny.TEXT], recipe="fp8", bits_per_weight=10, output_dir=tmp_path / "run", **few
        )
    names = {file.name for file in (tmp_path / "run/vllm").iterdir()}
    assert "tekken.json" in names and names.isdisjoint({"training_args.bin", "notes.txt"})
    assert "mtp.weight" in tiny.tensors_of(tmp_path / "run/vllm")
    assert transformers.AutoConfig.from_pretrained(tmp_path / "run/vllm", trust_remote_code=True).model_type == "llama"
