"""Rotary positions, as llama.cpp's settings and tensors, and back."""

import math
from typing import Any

import torch
from torch import Tensor
from transformers import LlamaConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from zssvd_pl.errors import require
from zssvd_pl.model.source.gguf.architectures import OTHER_WAY, Architecture, Settings, head_size
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.runtime.devices import HOST

_YARN_DEFAULTS = {"beta_fast": 32, "beta_slow": 1, "truncate": True}
_YARN_DEFAULTS |= dict.fromkeys(("attention_factor", "mscale", "mscale_all_dim"), 0)


def rope_of(config: Any, architecture: Architecture) -> tuple[Settings, dict[str, Tensor]]:
    if not architecture.ropes:
        return {}, {}
    rope = config.rope_parameters.get("full_attention", config.rope_parameters)
    kind, theta = rope.get("rope_type", "default"), float(rope["rope_theta"])
    usual = kind != "yarn" or all(rope.get(name) in (None, value) for name, value in _YARN_DEFAULTS.items())
    require(kind in architecture.ropes and usual, f"llama.cpp lacks this model's {kind} rotary positions. {OTHER_WAY}")
    size = int(head_size(config) * rope.get("partial_rotary_factor", 1))
    settings: Settings = {"rope.freq_base": theta, "rope.dimension_count": size}
    tensors = {}
    if kind in ("linear", "yarn"):
        settings |= {"rope.scaling.type": kind, "rope.scaling.factor": float(rope["factor"])}
    if kind in ("yarn", "longrope") or architecture.name == "phi3":
        original = "original_max_position_embeddings"
        settings["rope.scaling.original_context_length"] = rope.get(original) or getattr(config, original)
    if kind == "llama3":
        tensors["rope_freqs.weight"] = _divisors(rope, size)
    if kind == "longrope":
        trained = rope["original_max_position_embeddings"]
        factor = rope.get("factor") or config.max_position_embeddings / trained
        usual_gain = math.sqrt(1 + math.log(max(1, factor)) / math.log(trained))
        settings["rope.scaling.attn_factor"] = float(rope.get("attention_factor") or usual_gain)
        for length in ("long", "short"):
            factors = torch.tensor(rope[f"{length}_factor"], dtype=torch.float32, device=HOST)
            tensors[f"rope_factors_{length}.weight"] = factors
    return settings, tensors


def rope_parameters_of(files: GGUFFiles, head: int) -> dict[str, Any]:
    """As a transformers config has them."""
    settings = files.settings()
    size, factor = settings.get("rope.dimension_count", head), settings.get("rope.scaling.factor")
    factor, kind = factor or settings.get("rope.scale_linear") or 1.0, settings.get("rope.scaling.type", "linear")
    trained = settings.get("rope.scaling.original_context_length") or settings["context_length"]
    rope = {"rope_type": "default", "rope_theta": settings.get("rope.freq_base", 1e4)}
    rope |= {"partial_rotary_factor": size / head} if size != head else {}
    scalings = []
    if kind == "linear" and factor != 1:
        scalings.append({"rope_type": kind, "factor": factor})
    if kind == "yarn":
        names = {"beta_fast": "beta_fast", "beta_slow": "beta_slow", "attn_factor": "attention_factor"}
        stated = {
            name: settings[key] for suffix, name in names.items() if (key := f"rope.scaling.yarn_{suffix}") in settings
        }
        scalings.append({"rope_type": kind, "factor": factor, "original_max_position_embeddings": trained, **stated})
    if "rope_freqs.weight" in files.tensors:
        scalings.append(_as_llama_3(files.values("rope_freqs.weight"), rope, trained))
    if "rope_factors_long.weight" in files.tensors:
        long, short = (files.values(f"rope_factors_{length}.weight") for length in ("long", "short"))
        scalings.append(_long_rope(long, short, trained, settings.get("rope.scaling.attn_factor", 1.0)))
    require(len(scalings) < 2, f"{files.paths[0]} scales its rotary positions twice, which transformers cannot.")
    return rope | (scalings[0] if scalings else {})


def _divisors(rope: dict[str, Any], size: int) -> Tensor:
    """What Llama 3.1's scaling divides each frequency by."""
    with HOST:
        config = LlamaConfig(head_dim=size, max_position_embeddings=2**30, rope_parameters=dict(rope))
        plain = rope["rope_theta"] ** (-torch.arange(0, size, 2, dtype=torch.float32, device=HOST) / size)
        return plain / ROPE_INIT_FUNCTIONS["llama3"](config)[0]


def _as_llama_3(divisors: Tensor, rope: dict[str, Any], context: int) -> dict[str, Any]:
    """The file has only the divisors. If no usual settings give them, LongRoPE's lists can hold any."""
    scaling = {"rope_type": "llama3", "factor": round(float(divisors.max()), 4)}
    scaling |= {"low_freq_factor": 1.0, "high_freq_factor": 4.0}
    for power in (13, *range(4, 21)):
        guess = scaling | {"original_max_position_embeddings": 2**power}
        if torch.allclose(_divisors(rope | guess, 2 * len(divisors)), divisors, rtol=1e-4):
            return guess
    return _long_rope(divisors, divisors, context, 1.0) | {"factor": 1.0}


def _long_rope(long: Tensor, short: Tensor, trained: int, gain: float) -> dict[str, Any]:
    factors = {"long_factor": long.tolist(), "short_factor": short.tolist(), "attention_factor": gain}
    return {"rope_type": "longrope", "original_max_position_embeddings": trained, **factors}
