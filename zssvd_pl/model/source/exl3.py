"""The plain weights of an EXL3 checkpoint, under the names and in the shapes of the model that it was made from."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from transformers.core_model_loading import revert_weight_conversion

from zssvd_pl.errors import require
from zssvd_pl.model.source.unpacking import WAY_OUT
from zssvd_pl.portable.codec_exl3_zssvd import RUN, exl3_rows
from zssvd_pl.portable.codec_streams_zssvd import TILE, padded_to

_PARTS = ("trellis", "suh", "svh", "mul1", "mcg")


def parts_of(layer: str, rows: int, config: Any) -> dict[str, int]:
    """The layers that exllamav3 has in place of one that is joined, each with its rows."""
    parent, _, own = layer.rpartition(".")
    if own == "gate_up_proj":
        return {f"{parent}.{role}_proj": rows // 2 for role in ("gate", "up")}
    if own != "qkv_proj":
        return {layer: rows}
    keys = rows * config.num_key_value_heads // (config.num_attention_heads + 2 * config.num_key_value_heads)
    return {f"{parent}.q_proj": rows - 2 * keys, f"{parent}.k_proj": keys, f"{parent}.v_proj": keys}


def exl3_tensors(saved: Mapping[str, Tensor], skeleton: Any, dtype: torch.dtype) -> dict[str, Tensor]:
    """The head may have codes of its own, though the `skeleton` ties it."""
    coded = {name.removesuffix(".trellis") for name in saved if name.endswith(".trellis")}
    used = {f"{layer}.{part}" for layer in coded for part in _PARTS}
    found, state = {name: saved[name] for name in saved if name not in used}, skeleton.state_dict()
    shapes = {name: tensor.shape for name, tensor in (state | revert_weight_conversion(skeleton, dict(state))).items()}
    for name, shape in shapes.items():
        layer = name.removesuffix(".weight")
        parts = parts_of(layer, shape[0], skeleton.config.get_text_config()) if len(shape) == 2 else {}
        if parts and coded.issuperset(parts):
            found[name] = torch.cat([_matrix(saved, part, rows, shape[1], dtype) for part, rows in parts.items()])
            if biases := [found.pop(key)[: parts[part]] for part in parts if (key := f"{part}.bias") in found]:
                found[f"{layer}.bias"] = torch.cat(biases)
            coded -= parts.keys()
    ours = sorted(layer for layer in coded if not re.match(r"mtp\.", layer))  # transformers runs no multi-token head
    require(not ours, f"The architecture has no place for the EXL3 layer {min(ours, default='')}; {WAY_OUT}.")
    return found


def _matrix(saved: Mapping[str, Tensor], layer: str, rows: int, columns: int, dtype: torch.dtype) -> Tensor:
    rings, sides = saved[f"{layer}.trellis"], (padded_to(columns, RUN), padded_to(rows, RUN))
    require(rings.shape[-1] % TILE == 0, f"{layer} has half bits, which are not read; {WAY_OUT}.")
    scales = [saved.get(f"{layer}.{part}", rings[:0]) for part in ("suh", "svh")]
    fits = tuple(map(len, scales)) == sides == (TILE * rings.shape[0], TILE * rings.shape[1])
    require(fits, f"The codes and scales of {layer} do not fit its shape, {rows} x {columns}; {WAY_OUT}.")
    codebook = next((name for name in ("mcg", "mul1") if f"{layer}.{name}" in saved), "3inst")
    return torch.cat([some[:, :columns].to(dtype) for some in exl3_rows(rings, scales[0], scales[1], codebook)])[:rows]
