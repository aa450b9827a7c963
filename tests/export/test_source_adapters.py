"""A LoRA of the source on an export, LoRA on experts, and the check of an export in its runtime."""

import peft
import pytest
import torch
import transformers

import zssvd_pl
from tests import tiny
from tests.compression.test_twins import twin_of
from tests.export import ggufs
from tests.tiers import tiered
from zssvd_pl.model.folder import load_model

FEW = {"seq_len": 32, "calibration_windows": 8, "iterations": 0, "prompts": [], "generated_share": 0}
IDS = torch.arange(5, 245, 12)[None]


def off(found, right):
    return float((found(IDS).logits - right).norm() / right.norm())


@pytest.mark.parametrize(
    ("recipe", "output"),
    tiered([("vllm", "vllm"), ("gguf", "model.gguf")], quick=[("vllm", "vllm")], ci=[("gguf", "model.gguf")]),
)
@torch.no_grad()
def test_a_converted_adapter_does_on_the_export_what_it_did_on_the_source(recipe, output, tmp_path):
    source = twin_of(ggufs.make_model("llama", mlp_bias=False, hidden_size=64, intermediate_size=64), 0, True)
    zssvd_pl.compress(
        source, ggufs.make_tokenizer(), [tiny.TEXT], recipe=recipe, bits_per_weight=9, output_dir=tmp_path, **FEW
    )
    tuned = peft.get_peft_model(
        source, peft.LoraConfig(target_modules="all-linear", lora_alpha=1, init_lora_weights=False)
    )
    tuned.save_pretrained(tmp_path / "lora")
    tiny.zssvd(
        "adapter", f"--adapter={tmp_path}/lora", f"--model={tmp_path / output}", f"--output={tmp_path}/converted"
    )
    right = tuned(IDS).logits
    plain, converted = (
        peft.PeftModel.from_pretrained(load_model(str(tmp_path / output), dtype=torch.float32), tmp_path / name)
        for name in ("lora", "converted")
    )
    assert off(converted, right) < 0.03 < 0.1 < off(plain, right)
    assert recipe == "gguf" or "zssvd adapter" in (tmp_path / "vllm/README.md").read_text()


def test_lora_trains_experts_and_the_sources_own_is_refused(tokenizer, tmp_path):
    def small():
        return zssvd_pl.compress(tiny.make_model("qwen3_moe"), tokenizer, [tiny.TEXT], 0.5, **FEW)

    tuned = peft.get_peft_model(small(), peft.LoraConfig(target_modules="all-linear"))
    tuned(IDS, labels=IDS).loss.backward()
    trained = [name for name, weight in tuned.named_parameters() if weight.grad is not None and weight.grad.any()]
    assert any(".experts." in name for name in trained) and any("q_proj" in name for name in trained)
    peft.get_peft_model(tiny.make_model("qwen3_moe"), peft.LoraConfig(target_modules="all-linear")).save_pretrained(
        tmp_path
    )
    with pytest.raises(ValueError, match="fused experts"):
        peft.PeftModel.from_pretrained(small(), tmp_path)


@pytest.mark.parametrize("recipe", tiered(["mlx", "vllm"], quick=["mlx"], ci=["vllm"]))
def test_an_export_that_its_runtime_computes_otherwise_never_appears(recipe, tokenizer, tmp_path, monkeypatch):
    for home in ("mlx.settings", "folder"):
        monkeypatch.setattr(
            f"zssvd_pl.export.{home}.older_keys",
            lambda _: {"rope_theta": 2.0, "rope_scaling": {"rope_type": "linear", "factor": 9.0, "rope_theta": 2.0}},
        )
    model = tiny.make_model(intermediate_size=64, initializer_range=0.3)
    with pytest.raises(zssvd_pl.ZSSVDError, match="off the model that was scored"):
        zssvd_pl.compress(model, tokenizer, [tiny.TEXT], recipe=recipe, bits_per_weight=9, output_dir=tmp_path, **FEW)
    assert not (tmp_path / recipe).exists() and (tmp_path / "checkpoints/last.ckpt").exists()


def test_a_sliding_window_is_lost_only_on_request(tokenizer, tmp_path):
    model, options = tiny.make_model("mistral", intermediate_size=64), {"recipe": "mlx", "bits_per_weight": 9, **FEW}
    with pytest.raises(zssvd_pl.ZSSVDError, match=r"beyond 8 tokens.* --model.accept sliding_window$"):
        zssvd_pl.compress(model, tokenizer, [tiny.TEXT], output_dir=tmp_path, **options)
    zssvd_pl.compress(model, tokenizer, [tiny.TEXT], output_dir=tmp_path, accept="sliding_window", **options)
    assert "beyond 8 tokens" in (tmp_path / "mlx/README.md").read_text()


@pytest.mark.slow
def test_floats_keep_to_what_vllm_serves(tokenizer):
    latent = {"q_lora_rank": 32, "kv_lora_rank": 32, "qk_rope_head_dim": 8, "qk_nope_head_dim": 8, "v_head_dim": 8}
    routed = {
        "n_routed_experts": 4,
        "num_experts_per_tok": 2,
        "n_group": 1,
        "topk_group": 1,
        "first_k_dense_replace": 0,
    }
    sizes = tiny._SIZE | {"num_key_value_heads": 4, "moe_intermediate_size": 32, "num_hidden_layers": 1}
    model = transformers.AutoModelForCausalLM.from_config(transformers.DeepseekV3Config(**sizes, **latent, **routed))

    def schemes(bits, *recipe):
        small = zssvd_pl.compress(model, tokenizer, [tiny.TEXT], recipe=recipe, bits_per_weight=bits, **FEW)
        return [
            (name, one["bits"], bool(one.get("rounds_inputs"))) for name, one in small.config.zssvd["layers"].items()
        ]

    assert {(bits, rounds) for name, bits, rounds in schemes(12, "nvfp4") if ".slices." in name} == {(8, True)}
    assert [name.rpartition(".")[2] for name, _, rounds in schemes(4.75, "nvfp4", "w4a4") if not rounds] == [
        "kv_b_proj"
    ]
