"""Tiny random models of many families, those with experts and with vision among them."""

import copy

import torch
import transformers

from tests import tiny

_GQA, _MOE = tiny.ARCHITECTURES["qwen2"], tiny._MOE
_LOCAL = {**_GQA, "num_local_experts": 4, "num_experts_per_tok": 2, "intermediate_size": 24}
_ROUTED = {**_GQA, "n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 16, "n_group": 1}
_ROUTED |= {"topk_group": 1, "first_k_dense_replace": 1}
_LATENT = {"q_lora_rank": 16, "kv_lora_rank": 16, "qk_rope_head_dim": 4, "qk_nope_head_dim": 8, "v_head_dim": 8}
_DELTA = {"layer_types": ["linear_attention", "full_attention"], "head_dim": 8, "linear_key_head_dim": 8}
_DELTA |= {"linear_value_head_dim": 8, "linear_num_key_heads": 2, "linear_num_value_heads": 2}
_LONG = {"rope_type": "longrope", "rope_theta": 1e4, "original_max_position_embeddings": 64}
_LONG |= {"short_factor": [1.0] * 4, "long_factor": [2.0] * 4}
_GEMMA_4 = {**_GQA, "head_dim": 8, "global_head_dim": 16, "num_hidden_layers": 4, "num_kv_shared_layers": 2}
_GEMMA_4 |= {"layer_types": ["sliding_attention", "full_attention"] * 2}
_GEMMA_4 |= {"vocab_size_per_layer_input": 264, "hidden_size_per_layer_input": 8}

EXPERTS = {
    "mixtral": tiny.ARCHITECTURES["mixtral"],
    "qwen2_moe": tiny.ARCHITECTURES["qwen2_moe"],
    "qwen3_moe": _MOE,
    "qwen3_next": {**_MOE, **_DELTA, "shared_expert_intermediate_size": 16},
    "gpt_oss": {**_LOCAL, "head_dim": 8},
    "deepseek_v3": {**_ROUTED, **_LATENT, "num_key_value_heads": 4},
    "glm4_moe": {**_ROUTED, "head_dim": 8},
    "olmoe": {**_MOE, "intermediate_size": 16},
    "granitemoe": _LOCAL,
    "llama4_text": {**_LOCAL, "head_dim": 8, "intermediate_size_mlp": 48, "num_experts_per_tok": 1},
    "jetmoe": {**_LOCAL, "kv_channels": 8},
    "dbrx": {"d_model": 32, "n_heads": 4, "n_layers": 2, "vocab_size": 264, "max_seq_len": 128}
    | {"attn_config": {"kv_n_heads": 2, "rope_theta": 1e4, "clip_qkv": 8.0}}
    | {"ffn_config": {"ffn_hidden_size": 24, "moe_num_experts": 4, "moe_top_k": 2}},
}
TEXT = tiny.ARCHITECTURES | EXPERTS | {"gemma4_text": _GEMMA_4, "phi3 longrope": {**_GQA, "rope_parameters": _LONG}}

IMAGE = 260
_VIT = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
_VIT |= {"image_size": 8, "patch_size": 4}
_QWEN_VIT = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 32}
_QWEN_VIT |= {"patch_size": 4, "temporal_patch_size": 1, "spatial_merge_size": 2, "num_position_embeddings": 16}
_QWEN = {"image_token_id": IMAGE, "video_token_id": 261, "vision_start_token_id": 262, "vision_end_token_id": 263}
_MROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1], "partial_rotary_factor": 1.0}
_QWEN_TEXT = {**_GQA, "head_dim": 8, "rope_parameters": _MROPE}
VISION = {
    "gemma3": {"text_config": {**_GQA, "head_dim": 8}, "vision_config": _VIT}
    | {"mm_tokens_per_image": 4, "image_token_index": IMAGE},
    "llava": {"text_config": {**_GQA, "model_type": "llama"}, "image_token_index": IMAGE, "vision_feature_layer": -1}
    | {"vision_config": {**_VIT, "model_type": "clip_vision_model"}},
    "mistral3": {"text_config": {**_GQA, "head_dim": 8}, "vision_config": {**_VIT, "head_dim": 8}}
    | {"image_token_index": IMAGE, "spatial_merge_size": 1},
    "qwen2_5_vl": {**_QWEN, "text_config": _QWEN_TEXT, "vision_config": {**_QWEN_VIT, "fullatt_block_indexes": [0]}},
    "qwen3_vl": {**_QWEN, "text_config": _QWEN_TEXT, "vision_config": {**_QWEN_VIT, "deepstack_visual_indexes": [0]}},
    "qwen3_vl_moe": {**_QWEN, "text_config": _MOE | _QWEN_TEXT}
    | {"vision_config": {**_QWEN_VIT, "deepstack_visual_indexes": [0]}},
    "qwen3_5": {**_QWEN, "text_config": _QWEN_TEXT | _DELTA, "vision_config": _QWEN_VIT},
}
_QWEN_3_5 = {**_QWEN_TEXT, **_DELTA}
_QWEN_3_5_MOE = _MOE | _QWEN_3_5 | {"shared_expert_intermediate_size": 16}
VARIANTS = {  # of those above, for the tests that name them
    "qwen3_5_text": _QWEN_3_5,
    "qwen3_5_moe": {**_QWEN, "text_config": _QWEN_3_5_MOE, "vision_config": _QWEN_VIT},
}


def make(family, **changes):
    """With weights large enough for compression to show."""
    torch.manual_seed(0)
    settings = copy.deepcopy((TEXT | VISION | VARIANTS)[family]) | changes
    config = transformers.AutoConfig.for_model(family.split()[0], **settings)
    kind = (
        transformers.AutoModelForImageTextToText if "vision_config" in settings else transformers.AutoModelForCausalLM
    )
    model = kind.from_config(config).eval()
    for name, weight in model.named_parameters():
        if weight.ndim > 1 or name.endswith("bias"):
            torch.nn.init.normal_(weight, std=0.2 if weight.ndim > 1 else 0.05)
    return model


def about_an_image(family, seed):
    """The inputs of a question about a picture of 4 tokens."""
    generator, ids = torch.Generator().manual_seed(seed), torch.tensor([[5, 262, *[IMAGE] * 4, 263, 80, 90]])
    if family.startswith("qwen"):
        image = {"pixel_values": torch.randn(16, 48, generator=generator), "image_grid_thw": torch.tensor([[1, 4, 4]])}
        return {"input_ids": ids, "mm_token_type_ids": (ids == IMAGE).int(), **image}
    sizes = {"image_sizes": torch.tensor([[8, 8]])} if family == "mistral3" else {}
    return {"input_ids": ids, "pixel_values": torch.randn(1, 3, 8, 8, generator=generator), **sizes}
