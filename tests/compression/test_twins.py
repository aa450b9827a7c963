"""Two models that compute the same, but for how their channels are scaled, lose alike."""

import copy

import pytest
import torch

import zssvd_pl
from tests import tiny
from tests.tiers import tiered

SIZES = {"zssvd": {"retention": 0.7}, "best": {"retention": 0.7}, "pruned": {"retention": 0.75}}
SIZES |= {name: {"bits_per_weight": 3.3} for name in ("mixed", "trellis", "mlx")}
SIZES |= {name: {"bits_per_weight": 4.8} for name in ("gguf", "vllm", "nvfp4")} | {"fp8": {"bits_per_weight": 8.6}}
SIZES |= {"exl3": {"bits_per_weight": 12}}  # most of which is padding


@torch.no_grad()
def twin_of(model, seed, within_mlp):
    """In each block a few channels, after a norm and within the MLP, grow or shrink by up to 64."""
    twin, generator = copy.deepcopy(model), torch.Generator().manual_seed(seed)
    for block in twin.model.layers:
        mlp, attention = block.mlp, block.self_attn
        for writer, readers in (
            (block.input_layernorm, [attention.q_proj, attention.k_proj, attention.v_proj]),
            (block.post_attention_layernorm, [mlp.gate_proj, mlp.up_proj]),
            (mlp.up_proj, [mlp.down_proj]),
        )[: 2 + within_mlp]:
            for channel, sign in zip(torch.randperm(len(writer.weight), generator=generator), (1, -1), strict=False):
                factor = 2.0 ** (sign * int(torch.randint(3, 7, (), generator=generator)))
                writer.weight[channel] *= factor
                for reader in readers:
                    reader.weight[:, channel] /= factor
    return twin


@pytest.mark.parametrize("recipe", tiered(SIZES, quick=["zssvd"], ci=["best", "vllm", "trellis"]))
def test_the_result_does_not_depend_on_how_a_channel_is_scaled(recipe, tokenizer):
    model = tiny.make_model(hidden_size=64, intermediate_size=128, initializer_range=0.1, tie_word_embeddings=False)
    options = {
        "seq_len": 32,
        "calibration_windows": 32,
        "generated_share": 0,
        "save_statistics": False,
        "iterations": 0,
        "prompts": [],
        "batch_size": 16,
    }
    kls = torch.zeros(2)
    for seed in range(3):  # one run's KL varies by a tenth
        twin = twin_of(model, seed, recipe != "nvfp4")  # whose scales only a norm can take
        assert tiny.plain_kl_and_top1(twin, model)[0] < 1e-6
        for place, one in enumerate((model, twin)):
            small = zssvd_pl.compress(one, tokenizer, [tiny.TEXT], recipe=recipe, seed=seed, **SIZES[recipe], **options)
            kls[place] += tiny.plain_kl_and_top1(small, model)[0]
    assert kls[1] == pytest.approx(float(kls[0]), rel=0.25)
