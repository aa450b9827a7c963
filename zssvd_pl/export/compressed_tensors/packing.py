"""The stock architecture with the format's tensors in place of its targets' weights. It is only for saving."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from zssvd_pl.errors import require
from zssvd_pl.export.compressed_tensors.floats import FloatLayers
from zssvd_pl.export.compressed_tensors.settings import WeightGrid, quantization_config
from zssvd_pl.export.fold_scales import CompressedLayers, Folding, scaled_rows
from zssvd_pl.model.source.bit_streams import to_words
from zssvd_pl.model.source.dense import shallow_copy
from zssvd_pl.portable.families_zssvd import Family, family_of, fused_with
from zssvd_pl.portable.layout_float_zssvd import FloatLayout
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.portable.layout_zssvd import Scheme, Tensors
from zssvd_pl.runtime.devices import HOST

_MOST_SCALE_ERROR = 0.004  # bfloat16 always keeps within it


def packed_bytes(layout: PackedLayout, itemsize: int) -> int:
    bits, symmetric, groups = layout.bits, layout.scheme.symmetric, layout.columns // layout.scheme.group
    words = layout.rows * -(-layout.columns * bits // 32) + (0 if symmetric else groups * -(-layout.rows * bits // 32))
    return 4 * words + layout.rows * groups * itemsize + 32  # and the shape, or the shapes of an expert's gate and up


def dtype_for(layers: CompressedLayers, folding: Folding) -> torch.dtype:
    """The source's, unless that is float16 and the scales would underflow it. vLLM holds them in the model's dtype."""
    if layers.model.dtype != torch.float16:
        return layers.model.dtype
    factors = folding.factors(layers)
    for name in (name for name in layers.names if isinstance(layers.layout(name), PackedLayout)):
        scales = scaled_rows(layers.layout(name).grids(layers.tensors(name), "weight")[0], factors.get(name))
        if (scales.half() / scales - 1)[scales > 1e-20].square().mean().sqrt() > _MOST_SCALE_ERROR:
            return torch.bfloat16
    return torch.float16


def stock_model(
    layers: CompressedLayers, folding: Folding, dtype: torch.dtype, cache_scales: Mapping[str, Sequence[float]]
) -> Any:
    model, factors = shallow_copy(layers.model), folding.factors(layers)
    family, modules = family_of(model.config.get_text_config().model_type), dict(model.named_modules())
    for name, scales in factors.items():
        _scale_outputs(model.get_submodule(name), scales, folding.offsets.get(name), dtype)

    def joined(name: str) -> str:
        return name.rpartition(".")[0] if ".slices." in name else fused_with(name, modules)[0]

    floats = FloatLayers(layers, joined)
    for name in layers.names:
        layout = layers.layout(name)
        holders = holders_of(model, name, layout.scheme, family)
        if isinstance(layout, FloatLayout):
            parts = floats.parts(name, len(holders), dtype)
        else:
            parts = [*_packed_parts(layers, name, factors.get(name), len(holders), dtype)]
        for holder, tensors in zip(holders, parts, strict=True):
            for key, tensor in tensors.items():
                holder.register_buffer(key, tensor)
    for weight in (weight for weight in model.parameters() if weight.dtype == layers.model.dtype):
        weight.data = weight.data.to(dtype)
    grids = {name: WeightGrid.of(layers.layout(name)) for name in layers.names}
    model.config.quantization_config = quantization_config(model, grids, bool(cache_scales))
    for name, pair in cache_scales.items():
        for key, scale in zip(("k_scale", "v_scale"), pair, strict=True):
            model.get_submodule(name).register_buffer(key, torch.tensor([scale], dtype=dtype, device=HOST))
    return model


def _scale_outputs(module: Any, scales: Tensor, offset: float | None, dtype: torch.dtype) -> None:
    """Its bias, and the weight of a norm, which has an `offset`. The source's own tensors stay as they are."""
    for name, added in (("bias", 0.0), ("weight", offset)):
        if added is not None and (old := getattr(module, name, None)) is not None:
            setattr(module, name, nn.Parameter(scaled_rows(old, scales, added).to(dtype), requires_grad=False))


def _packed_parts(
    layers: CompressedLayers, name: str, factors: Tensor | None, count: int, dtype: torch.dtype
) -> Iterator[Tensors]:
    """Of a layer whose rows are cut into so many."""
    layout = layers.layout(name)
    rounded = layout.rounded(layers.tensors(name), "weight")
    require(not rounded.zero.frac().any(), f"{name} has zero points in halves; use the recipe vllm or int4.")
    fields = rounded.codes, scaled_rows(rounded.scale, factors).to(dtype), rounded.zero
    for codes, scale, zero in zip(*(field.chunk(count) for field in fields), strict=True):
        zeros = {} if layout.scheme.symmetric else {"weight_zero_point": to_words(zero.T, layout.bits).T.contiguous()}
        yield zeros | {
            "weight_packed": to_words(codes, layout.bits),
            "weight_scale": scale.clone(memory_format=torch.contiguous_format),
            "weight_shape": torch.tensor(codes.shape, device=HOST),
        }


def expert_layers(name: str, parameter: str, family: Family) -> list[str]:
    """The layers that a slice of fused experts is in a checkpoint: its gate and up, or its down."""
    holder, _, _, number = name.rsplit(".", 3)
    roles = family.experts[-1:] if parameter == "down_proj" else family.experts[:-1]
    return [f"{holder}.{number}.{role}" for role in roles]


def holders_of(model: Any, name: str, scheme: Scheme, family: Family) -> list[nn.Module]:
    """The modules that are to hold a layer's tensors, now without its dense weight."""
    if not scheme.slice:
        del model.get_submodule(name).weight
        return [model.get_submodule(name)]
    (place, _, _, number), parameter = name.rsplit(".", 3), scheme.slice[0]
    experts, holders = model.get_submodule(place), {one: nn.Module() for one in expert_layers(name, parameter, family)}
    if hasattr(experts, parameter):
        delattr(experts, parameter)
    if not hasattr(experts, number):
        experts.add_module(number, nn.Module())
    for layer, holder in holders.items():
        model.set_submodule(layer, holder)
    return list(holders.values())
