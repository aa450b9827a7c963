"""A config under the keys of transformers 4 too. Without those, other programs silently take defaults of their own."""

from typing import Any

from zssvd_pl.export.honouring import period_of


def rope_of(config: Any, layers: str = "full_attention") -> dict[str, Any]:
    rope = getattr(config, "rope_parameters", None) or {}
    return dict(rope.get(layers, rope))


def older_keys(config: Any) -> dict[str, Any]:
    found = {alias: getattr(config, alias) for alias in config.attribute_map if hasattr(config, alias)}
    if "rope_theta" in (rope := rope_of(config)):
        found["head_dim"] = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        scaling = None if rope["rope_type"] == "default" else rope | {"type": rope["rope_type"]}
        found |= {"rope_theta": rope["rope_theta"], "rope_scaling": scaling}
        found |= {key: rope[key] for key in ["partial_rotary_factor"] if key in rope}
    if "sliding_attention" in (getattr(config, "rope_parameters", None) or {}):
        found["rope_local_base_freq"] = rope_of(config, "sliding_attention")["rope_theta"]
    if period := period_of(kinds := getattr(config, "layer_types", None) or []):
        found["full_attention_interval" if "linear_attention" in kinds else "sliding_window_pattern"] = period
    return found
