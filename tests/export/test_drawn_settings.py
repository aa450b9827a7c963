"""For each exporter, families and settings are drawn from the configs' own fields. The result is refused before any
work, or it matches in the real runtime."""

import dataclasses
import random

import pytest
import torch
import transformers

import zssvd_pl
from tests import tiny
from tests.export import ggufs, templated
from tests.export.test_llama_cpp import distance, llama  # noqa: F401
from tests.export.test_template_families import checkout  # noqa: F401
from tests.tiers import tiered
from zssvd_pl.portable.families_zssvd import FAMILIES

# ruff: noqa: F811
SIZES = {"vocab_size": ggufs.VOCABULARY, "hidden_size": 128, "intermediate_size": 128, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 4, "num_key_value_heads": 4, "max_position_embeddings": 256, "pad_token_id": None}
SIZES |= {"bos_token_id": 0, "eos_token_id": 1}
ROUTED = {"num_experts": 4, "num_local_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 64}
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
ROPES = [{"rope_type": "linear", "factor": 2.0}, YARN, YARN | {"attention_factor": 1.0}, YARN | {"truncate": False}]
ROPES += [YARN | {"beta_fast": 8.0}, YARN | {"mscale": 0.5, "mscale_all_dim": 1.0}, {"partial_rotary_factor": 0.5}]
OTHERS = {"head_dim": 64, "num_key_value_heads": 2, "sliding_window": 4, "clip_qkv": 0.3, "n_inner": 192}
OTHERS |= {"num_experts_per_tok": 1, "decoder_sparse_step": 2, "mlp_only_layers": [0], "query_pre_attn_scalar": 16}
OTHERS |= dict.fromkeys(("hidden_act", "hidden_activation", "activation_function"), "relu")
OTHERS |= dict.fromkeys(("attn_logit_softcapping", "final_logit_softcapping"), 0.5)
OTHERS |= dict.fromkeys(("rms_norm_eps", "layer_norm_eps", "layer_norm_epsilon"), 0.01)
IDS = torch.arange(5, 245, 12)[None]
FEW = {"seq_len": 16, "calibration_windows": 4, "held_back_windows": 1, "generated_share": 0, "prompts": []}
FEW |= {"iterations": 0, "save_statistics": False}


def drawn(families, seed, **sizes):
    """A model that transformers runs, with two settings that are not the usual ones."""
    chance = random.Random(seed)
    while True:
        family = chance.choice(families)
        fields = {field.name: field.default for field in dataclasses.fields(transformers.CONFIG_MAPPING[family])}
        usual = SIZES | {key: value for key, value in (ROUTED | {"head_dim": 32}).items() if key in fields}
        usual = (
            templated.FAMILIES.get(family, usual) | {"vocab_size": ggufs.VOCABULARY + len(templated.SPECIAL)} | sizes
        )
        others = {name: not value for name, value in fields.items() if isinstance(value, bool)}
        others |= {name: 1.5 * value for name, value in fields.items() if isinstance(value, float) and value}
        others |= {name: value for name, value in OTHERS.items() if name in fields or name == "head_dim"}
        others |= {"rope_parameters": {"rope_type": "default", "rope_theta": 50.0} | chance.choice(ROPES)}
        names = [name for name in others if not any(part in name for part in ("use_cache", "output_", "init", "drop"))]
        changes = {
            name: others[name] for name in chance.sample(sorted({*names} - {"return_dict", "is_encoder_decoder"}), 2)
        }
        try:
            torch.manual_seed(seed)
            model = transformers.AutoModelForCausalLM.from_config(
                transformers.AutoConfig.for_model(family, **usual | changes)
            )
            for name, weight in model.named_parameters():
                weight.data.normal_(std=0.08) if weight.ndim > 1 or "bias" in name else weight.data.uniform_(0.3, 1.0)
            model.eval()(IDS)
        except Exception:
            continue
        print(family, changes)
        return model


def run_unless_refused(model, folder, recipe, **options):
    """None if it is refused before any work."""
    model.save_pretrained(folder / "source")
    (tokenizer := ggufs.make_tokenizer()).add_tokens(templated.SPECIAL, special_tokens=True)
    tokenizer.save_pretrained(folder / "source")
    try:
        zssvd_pl.compress(
            str(folder / "source"), None, [tiny.TEXT], recipe=recipe, output_dir=folder / "run", **FEW, **options
        )
    except zssvd_pl.ZSSVDError as error:
        print(error)
        assert not (folder / "run/checkpoints").exists()
        return None
    return zssvd_pl.load(folder / "run/model", exact=True).float()


def seeds(count):
    return pytest.mark.parametrize("seed", tiered(range(count), quick=[0], ci=[1, 2, 3]))


@seeds(60)
def test_mlx(seed, tmp_path):
    from tests.export.test_mlx import in_mlx

    model = drawn([name for name, family in FAMILIES.items() if family.mlx and "qwen3_5" not in name], seed)
    if scored := run_unless_refused(
        model, tmp_path, "mlx", bits_per_weight=6, storage=zssvd_pl.MLX(), accept="unchecked"
    ):
        right = scored(IDS).logits
        assert (in_mlx(tmp_path / "run/mlx")(IDS) - right).norm() < 1e-3 * right.norm()


@seeds(30)
def test_compressed_tensors(seed, tmp_path):
    model = drawn(
        [name for name, family in FAMILIES.items() if family.mlx and name not in ("gpt2", "qwen3_5_text")], seed
    )
    if scored := run_unless_refused(
        model, tmp_path, "vllm", bits_per_weight=5, storage=zssvd_pl.VLLM(), accept="unchecked"
    ):
        if "only_vllm_reads" in (tmp_path / "run/vllm/config.json").read_text():
            with pytest.raises((RuntimeError, ValueError)):
                transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "run/vllm")(IDS)
            return
        right, found = (
            scored(IDS).logits,
            transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "run/vllm")(IDS).logits,
        )
        assert (found - right).norm() < 1e-3 * right.norm()


def assert_alike_in_llama_cpp(llama, model, folder, **options):
    storage = zssvd_pl.GGUF(quantizers="Q4_0, Q8_0")
    if scored := run_unless_refused(model, folder, "gguf", bits_per_weight=6, storage=storage, **options):
        plain = ggufs.rewritten(folder / "run/model.gguf", folder / "plain.gguf", unpack=True)
        assert distance(llama, plain, scored) < 5e-3


@pytest.mark.parametrize("seed", tiered(range(40), ci=range(4)))
def test_gguf(seed, llama, tmp_path):
    assert_alike_in_llama_cpp(llama, drawn([name for name, family in FAMILIES.items() if family.gguf], seed), tmp_path)


@pytest.mark.parametrize("seed", tiered(range(40), ci=[0]))
def test_gguf_from_the_converter(seed, llama, checkout, tmp_path):
    families = "olmoe olmo2 olmo3 granite granitemoe qwen2_moe smollm3 glm4_moe"
    families += " cohere glm4 exaone4 seed_oss starcoder2 phi gpt_neox"
    assert_alike_in_llama_cpp(llama, drawn(families.split(), seed).bfloat16(), tmp_path, gguf_template=str(checkout))


@seeds(30)
def test_a_pruned_folder_runs_where_its_card_says(seed, tmp_path):
    from tests.export.test_mlx import in_mlx

    model = drawn([name for name, family in FAMILIES.items() if family.mlx and "qwen3_5" not in name], seed)
    selection = zssvd_pl.UniformWidth(**[{}, {"remove_heads": 1}, {"remove_blocks": 1}][seed % 3])
    if scored := run_unless_refused(model, tmp_path, "pruned", retention=0.85, selection=selection):
        right, folder = scored(IDS).logits, tmp_path / "run/model"
        torch.testing.assert_close(transformers.AutoModelForCausalLM.from_pretrained(folder)(IDS).logits, right)
        if "mlx-lm" in (folder / "README.md").read_text().partition("it runs in")[2].partition(". ")[0]:
            assert (in_mlx(folder)(IDS) - right).norm() < 1e-3 * right.norm()
