"""What vLLM joins into one layer, and where a layer's column scales can go. All of it is by names."""

from collections.abc import Collection
from typing import Any, NamedTuple

_JOINED = (
    ("q_proj", "k_proj", "v_proj"),
    ("gate_proj", "up_proj"),
    ("w1", "w3"),
    ("q_a_proj", "kv_a_proj_with_mqa"),
    ("in_proj_qkv", "in_proj_z"),
    ("in_proj_b", "in_proj_a"),
)
_ATTENTION = ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj", "self_attn.qkv_proj")
_MLP = ("mlp.gate_proj", "mlp.up_proj", "mlp.gate_up_proj")
_EXPERTS = ("gate_proj", "up_proj", "down_proj")


class Family(NamedTuple):
    """A family that is not listed is written too, but without column scales, fused experts or a packed head.

    Attributes:
        norms: Within a block, the norms whose outputs nothing reads but these layers.
        offset: What those norms add to their weight.
        experts: The names of each expert's gate, up and down in a checkpoint.
    """

    norms: dict[str, tuple[str, ...]]
    offset: float = 0.0
    experts: tuple[str, ...] = ()


_LLAMA = Family({"input_layernorm": _ATTENTION, "post_attention_layernorm": _MLP})
_GEMMA = Family({"input_layernorm": _ATTENTION, "pre_feedforward_layernorm": _MLP}, offset=1.0)
_FAMILIES = {
    **dict.fromkeys(("llama", "mistral", "qwen2", "qwen3", "phi3", "granite"), _LLAMA),
    **dict.fromkeys(("qwen2_5_vl_text", "qwen3_vl_text"), _LLAMA),
    **dict.fromkeys(("gemma2", "gemma3_text"), _GEMMA),
    **dict.fromkeys(("qwen2_moe", "qwen3_moe", "olmoe", "glm4_moe"), _LLAMA._replace(experts=_EXPERTS)),
    **dict.fromkeys(("deepseek_v3", "qwen3_next"), Family({}, experts=_EXPERTS)),
    "mixtral": _LLAMA._replace(experts=("w1", "w3", "w2")),
    "gpt2": Family({"ln_1": ("attn.c_attn",), "ln_2": ("mlp.c_fc",)}),
}


def family_of(config: Any) -> Family:
    return _FAMILIES.get(config.get_text_config().model_type, Family({}))


def joined_with(layer: str, modules: Collection[str]) -> list[str]:
    """All layers that vLLM loads into the same one."""
    parent, _, own = layer.rpartition(".")
    names = next((names for names in _JOINED if own in names), (own,))
    return [name for name in (f"{parent}.{name}" for name in names) if name in modules] or [layer]


def scale_takers(
    family: Family, blocks: Collection[str], modules: Collection[str], packed: Collection[str]
) -> dict[str, str]:
    """For each packed layer that can have column scales, the norm or the layer before it that takes them over."""
    takers: dict[str, str] = {}
    for block in blocks if family.norms else ():
        for norm, readers in family.norms.items():
            own = [name for name in (f"{block}.{reader}" for reader in readers) if name in modules]
            takers |= dict.fromkeys(own, f"{block}.{norm}") if all(name in packed for name in own) else {}
        for up in (f"{block}.mlp.up_proj", f"{block}.mlp.gate_up_proj"):
            takers |= {f"{block}.mlp.down_proj": up} if up in packed else {}
    return {layer: taker for layer, taker in takers.items() if layer in packed}
