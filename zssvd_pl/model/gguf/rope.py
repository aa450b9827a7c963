"""Rotary positions, as llama.cpp's settings and tensors."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from zssvd_pl.errors import require
from zssvd_pl.model.gguf.families import OTHER_WAY, Family, Settings, head_size
from zssvd_pl.runtime.devices import HOST

_YARN_DEFAULTS = {"beta_fast": 32, "beta_slow": 1, "truncate": True}
_YARN_DEFAULTS |= dict.fromkeys(("attention_factor", "mscale", "mscale_all_dim"), 0)


def rope_of(config: Any, family: Family) -> tuple[Settings, dict[str, Tensor]]:
    if not family.ropes:
        return {}, {}
    rope = config.rope_parameters.get("full_attention", config.rope_parameters)
    kind, theta = rope.get("rope_type", "default"), float(rope["rope_theta"])
    usual = kind != "yarn" or all(rope.get(name) in (None, value) for name, value in _YARN_DEFAULTS.items())
    require(kind in family.ropes and usual, f"llama.cpp lacks this model's {kind} rotary positions. {OTHER_WAY}")
    size = int(head_size(config) * rope.get("partial_rotary_factor", 1))
    settings: Settings = {"rope.freq_base": theta, "rope.dimension_count": size}
    tensors = {}
    if kind in ("linear", "yarn"):
        settings |= {"rope.scaling.type": kind, "rope.scaling.factor": float(rope["factor"])}
    if kind in ("yarn", "longrope"):
        settings["rope.scaling.original_context_length"] = rope["original_max_position_embeddings"]
    if kind == "llama3":  # each frequency is divided by its factor
        with HOST:
            plain = theta ** (-torch.arange(0, size, 2, dtype=torch.float32, device=HOST) / size)
            tensors["rope_freqs.weight"] = plain / ROPE_INIT_FUNCTIONS[kind](config)[0]
    if kind == "longrope":
        original = rope["original_max_position_embeddings"]
        factor = rope.get("factor") or config.max_position_embeddings / original
        usual_gain = math.sqrt(1 + math.log(max(1, factor)) / math.log(original))
        settings["rope.scaling.attn_factor"] = float(rope.get("attention_factor") or usual_gain)
        for length in ("long", "short"):
            factors = torch.tensor(rope[f"{length}_factor"], dtype=torch.float32, device=HOST)
            tensors[f"rope_factors_{length}.weight"] = factors
    return settings, tensors
