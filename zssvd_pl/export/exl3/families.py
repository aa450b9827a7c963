"""The architectures that exllamav3 loads, and the settings that its code for each reads."""

from collections.abc import Iterator
from typing import Any

from zssvd_pl.errors import Loss, require
from zssvd_pl.export import honouring
from zssvd_pl.export.older_keys import rope_of

_EVERYWHERE = honouring.SIZES | honouring.EXPERTS | honouring.ROPE | {"beta_fast", "beta_slow", "attention_factor"}
_EVERYWHERE |= {"head_dim", "attention_bias", "attention_out_bias", "mlp_bias"}
_ROPES, _LONGEST_MLP = ("default", "linear", "llama3", "yarn", "longrope"), 55296
_GEMMA = "query_pre_attn_scalar attn_logit_softcapping final_logit_softcapping sliding_window"
_GLM = "n_shared_experts n_routed_experts routed_scaling_factor first_k_dense_replace use_qk_norm"
HONOURED = {  # by transformers' model type
    **dict.fromkeys(("llama", "mistral", "mixtral", "qwen2", "qwen3", "qwen3_moe", "seed_oss", "arcee"), ""),
    "smollm3": "no_rope_layers",
    "phi3": "partial_rotary_factor short_factor long_factor",
    "glm4": "partial_rotary_factor",
    "glm4_moe": f"partial_rotary_factor {_GLM}",
    "gemma2": _GEMMA,
    "gemma3": f"{_GEMMA} layer_types",
    **dict.fromkeys(("qwen3_next", "qwen3_5", "qwen3_5_moe"), honouring.DELTA_NET),
}
_WITHOUT = "The recipe trellis has such codes for any family, in transformers."


def losses_in_exllamav3(model: Any) -> Iterator[Loss]:
    """Refuses a model that it would not load."""
    kind, text = model.config.model_type, model.config.get_text_config()
    require(kind in HONOURED, f"EXL3 folders are not written for {kind}, only for {', '.join(HONOURED)}. {_WITHOUT}")
    rope = rope_of(text)
    require(rope.get("rope_type", "default") in _ROPES, f"exllamav3 has no {rope.get('rope_type')} RoPE. {_WITHOUT}")
    too_wide = getattr(text, "intermediate_size", 0) > _LONGEST_MLP
    require(not too_wide, f"exllamav3 cuts an MLP of over {_LONGEST_MLP} channels into slices. {_WITHOUT}")
    is_normalised = getattr(text, "norm_topk_prob", True)
    require(is_normalised, f"exllamav3 loads no model whose norm_topk_prob is false. {_WITHOUT}")
    known = {*_EVERYWHERE, *HONOURED[kind].split(), "norm_topk_prob"}
    yield from honouring.passed_over(model, "exllamav3", known.__contains__)
    if kind == "gemma2" and honouring.period_of(text.layer_types) not in (0, 2):
        yield Loss("exllamav3 gives every second block of Gemma 2 a sliding window, and no other.", "layer_types")
    yield from honouring.without_short_factor(rope, "exllamav3")
    stretch = text.max_position_embeddings / rope.get("original_max_position_embeddings", 1)
    if rope.get("rope_type") in ("yarn", "longrope") and rope.get("factor") not in (None, stretch):
        yield Loss(f"exllamav3 takes the RoPE's factor to be {stretch:g}, by max_position_embeddings.", "factor")
