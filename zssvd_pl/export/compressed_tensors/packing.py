"""The stock architecture with the format's tensors in place of its targets' weights. It is only for saving."""

from typing import Any

import torch
from torch import Tensor, nn

from zssvd_pl.errors import require
from zssvd_pl.export.compressed_tensors.settings import WeightGrid, quantization_config
from zssvd_pl.export.fold_scales import CompressedLayers, Folding, scaled_rows
from zssvd_pl.model.source.dense import shallow_copy
from zssvd_pl.portable.codec_packing_zssvd import Rounded
from zssvd_pl.portable.families_zssvd import Family, family_of
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.runtime.devices import HOST

_MOST_SCALE_ERROR = 0.004  # bfloat16 always keeps within it


def packed_bytes(layout: PackedLayout, itemsize: int) -> int:
    (bits, _, symmetric), groups = WeightGrid.of(layout), layout.columns // layout.scheme.group
    words = layout.rows * -(-layout.columns * bits // 32) + (0 if symmetric else groups * -(-layout.rows * bits // 32))
    return 4 * words + layout.rows * groups * itemsize + 32  # and the shape, or the shapes of an expert's gate and up


def dtype_for(layers: CompressedLayers, folding: Folding) -> torch.dtype:
    """The source's, unless that is float16 and the scales would underflow it. vLLM holds them in the model's dtype."""
    if layers.model.dtype != torch.float16:
        return layers.model.dtype
    factors = folding.factors(layers)
    for name in layers.names:
        scales = scaled_rows(layers.layout(name).grids(layers.tensors(name), "weight")[0], factors.get(name))
        if (scales.half() / scales - 1)[scales > 1e-20].square().mean().sqrt() > _MOST_SCALE_ERROR:
            return torch.bfloat16
    return torch.float16


def pack_quantized_model(layers: CompressedLayers, folding: Folding, dtype: torch.dtype) -> Any:
    model, factors = shallow_copy(layers.model), folding.factors(layers)
    family = family_of(model.config.get_text_config().model_type)
    for name, scales in factors.items():
        _scale_outputs(model.get_submodule(name), scales, folding.offsets.get(name), dtype)
    grids = {}
    for name in layers.names:
        layout = layers.layout(name)
        rounded, grids[name] = layout.rounded(layers.tensors(name), "weight"), WeightGrid.of(layout)
        require(not rounded.zero.frac().any(), f"{name} has zero points in halves; use the recipe vllm or int4.")
        rounded = rounded._replace(scale=scaled_rows(rounded.scale, factors.get(name)).to(dtype))
        if layout.scheme.slice:
            _pack_expert(model, name, layout.scheme.slice[0], family, rounded, grids[name])
        else:
            del model.get_submodule(name).weight
            _pack_into(model.get_submodule(name), rounded, grids[name])
    for weight in (weight for weight in model.parameters() if weight.dtype == layers.model.dtype):
        weight.data = weight.data.to(dtype)
    model.config.quantization_config = quantization_config(model, grids)
    return model


def _scale_outputs(module: Any, scales: Tensor, offset: float | None, dtype: torch.dtype) -> None:
    """Its bias, and the weight of a norm, which has an `offset`. The source's own tensors stay as they are."""
    for name, added in (("bias", 0.0), ("weight", offset)):
        if added is not None and (old := getattr(module, name, None)) is not None:
            setattr(module, name, nn.Parameter(scaled_rows(old, scales, added).to(dtype), requires_grad=False))


def _pack_into(layer: nn.Module, rounded: Rounded, grid: WeightGrid) -> None:
    layer.register_buffer("weight_packed", _words(rounded.codes, grid.bits))
    layer.register_buffer("weight_scale", rounded.scale.clone(memory_format=torch.contiguous_format))
    layer.register_buffer("weight_shape", torch.tensor(rounded.codes.shape, device=HOST))
    if not grid.symmetric:
        layer.register_buffer("weight_zero_point", _words(rounded.zero.T, grid.bits).T.contiguous())


def _words(codes: Tensor, bits: int) -> Tensor:
    """Each row as a gapless stream of int32, lowest bits first, as vLLM reads it.

    Older versions of the library leave gaps at 3, 5, 6 and 7 bits, so this does not go through it.
    """
    starts = torch.arange(codes.shape[1], device=codes.device) * bits
    pieces = []
    for some in codes.split(max(1, 2**22 // codes.shape[1])):
        words = some.new_zeros(len(some), -(-codes.shape[1] * bits // 32), dtype=torch.int64)
        words.index_add_(1, starts // 32, some.long() << starts % 32)
        words[:, 1:] += words[:, :-1] >> 32
        pieces.append(words.int())
    return torch.cat(pieces)


def expert_layers(name: str, parameter: str, family: Family) -> list[str]:
    """The layers that a slice of fused experts is in a checkpoint: its gate and up, or its down."""
    holder, _, _, number = name.rsplit(".", 3)
    roles = family.experts[-1:] if parameter == "down_proj" else family.experts[:-1]
    return [f"{holder}.{number}.{role}" for role in roles]


def _pack_expert(model: Any, name: str, parameter: str, family: Family, rounded: Rounded, grid: WeightGrid) -> None:
    place, _, _, number = name.rsplit(".", 3)
    holder, names = model.get_submodule(place), expert_layers(name, parameter, family)
    if hasattr(holder, parameter):
        delattr(holder, parameter)
    if not hasattr(holder, number):
        holder.add_module(number, nn.Module())
    for layer, codes, scale in zip(
        names, rounded.codes.chunk(len(names)), rounded.scale.chunk(len(names)), strict=True
    ):
        model.set_submodule(layer, module := nn.Module())
        _pack_into(module, rounded._replace(codes=codes, scale=scale), grid)
