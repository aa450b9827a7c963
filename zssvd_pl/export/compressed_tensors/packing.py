"""The stock architecture with the format's tensors in place of its targets' weights. It is only for saving."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from zssvd_pl.algorithm.quantizers.stock import GROUPS
from zssvd_pl.compression.weights import Snapshot
from zssvd_pl.errors import require
from zssvd_pl.export.compressed_tensors.families import Family
from zssvd_pl.model.dense import shallow_copy
from zssvd_pl.model.structure import stock_weight
from zssvd_pl.portable.layouts_zssvd import Layout
from zssvd_pl.portable.packed_zssvd import PackedLayout
from zssvd_pl.portable.packing_zssvd import Rounded
from zssvd_pl.runtime.devices import HOST

_FORMAT = "pack-quantized"


class Scheme(NamedTuple):
    """`group` is None for a scale on each row."""

    bits: int
    group: int | None
    symmetric: bool

    @classmethod
    def of(cls, layout: Layout) -> "Scheme":
        form = layout.form
        whole_rows = form["group"] == layout.columns and form["group"] not in GROUPS
        return cls(form["bits"], None if whole_rows else form["group"], bool(form.get("symmetric")))


def packed_bytes(layout: Layout, itemsize: int) -> int:
    (bits, _, symmetric), groups = Scheme.of(layout), layout.columns // layout.form["group"]
    words = layout.rows * -(-layout.columns * bits // 32) + (0 if symmetric else groups * -(-layout.rows * bits // 32))
    return 4 * words + layout.rows * groups * itemsize + 32  # and the shape, or the shapes of an expert's gate and up


def pack_quantized_model(source: Any, snapshot: Snapshot, family: Family, takers: Mapping[str, str]) -> Any:
    model, (forms, tensors) = shallow_copy(source), snapshot
    layouts = {name: PackedLayout(*_shape(source, name, form), form) for name, form in forms.items()}
    parts = {name: {key: tensors[f"{name}.{key}"] for key in layout.shapes()} for name, layout in layouts.items()}
    factors: dict[str, Tensor] = {}
    for name, layout in layouts.items():
        if (scales := layout.column_scales(parts[name], "weight")) is not None:
            alike = torch.allclose(factors.setdefault(takers[name], scales), scales, rtol=1e-4)
            require(alike, f"The readers of {takers[name]} differ in their column scales; please report this.")
    for name, scales in factors.items():
        _scale_outputs(model.get_submodule(name), scales, None if name in forms else family.offset)
    named: dict[Scheme, list[str]] = {}
    routed: dict[Scheme, set[str]] = {}
    for name, layout in layouts.items():
        rounded, scheme = layout.rounded(parts[name], "weight"), Scheme.of(layout)
        require(not rounded.zero.frac().any(), f"{name} has zero points in halves; use the recipe vllm or int4.")
        if name in factors:  # of joined gate and up, only the latter
            rounded.scale[-len(factors[name]) :] *= factors[name][:, None]
        if "slice" in layout.form:
            _pack_expert(model, name, layout.form["slice"][0], family, rounded, scheme)
            routed.setdefault(scheme, set()).add(name.split(".layers.")[1].partition(".")[0])
        else:
            del model.get_submodule(name).weight
            _pack_into(model.get_submodule(name), rounded, scheme, source.dtype)
            named.setdefault(scheme, []).append(name if "." in name else rf"re:(.*\.)?{name}$")
    model.config.quantization_config = _settings(named, routed)
    return model


def _shape(source: Any, name: str, form: dict[str, Any]) -> tuple[int, int]:
    rows, columns = stock_weight(source, name, form).shape
    return rows, columns


def _scale_outputs(module: Any, scales: Tensor, offset: float | None) -> None:
    """Its bias, and the weight of a norm, which has an `offset`. The source's own tensors stay as they are."""
    for name, more in (("bias", 0.0), ("weight", offset)):
        if more is not None and (old := getattr(module, name, None)) is not None:
            new = old.detach().to(torch.float32, copy=True)
            new[-len(scales) :] = (new[-len(scales) :] + more) * scales - more
            setattr(module, name, nn.Parameter(new.to(old.dtype), requires_grad=False))


def _pack_into(layer: nn.Module, rounded: Rounded, scheme: Scheme, dtype: torch.dtype) -> None:
    layer.register_buffer("weight_packed", _words(rounded.codes, scheme.bits))
    layer.register_buffer("weight_scale", rounded.scale.to(dtype, copy=True).contiguous())
    layer.register_buffer("weight_shape", torch.tensor(rounded.codes.shape, device=HOST))
    if not scheme.symmetric:
        layer.register_buffer("weight_zero_point", _words(rounded.zero.T, scheme.bits).T.contiguous())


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


def _pack_expert(model: Any, name: str, parameter: str, family: Family, rounded: Rounded, scheme: Scheme) -> None:
    """A layer of its own for each projection, as checkpoints have them."""
    place, _, _, number = name.rsplit(".", 3)
    holder, roles = model.get_submodule(place), family.experts[2:] if parameter == "down_proj" else family.experts[:2]
    if hasattr(holder, parameter):
        delattr(holder, parameter)
    if not hasattr(holder, number):
        holder.add_module(number, nn.Module())
    for role, codes, scale in zip(roles, rounded.codes.chunk(len(roles)), rounded.scale.chunk(len(roles)), strict=True):
        holder.get_submodule(number).add_module(role, layer := nn.Module())
        _pack_into(layer, rounded._replace(codes=codes, scale=scale), scheme, model.dtype)


def _settings(named: Mapping[Scheme, list[str]], routed: Mapping[Scheme, set[str]]) -> dict[str, Any]:
    """Layers are listed by name, never by class, so a vision tower or a dense expert matches nothing.

    transformers reads all experts by the first scheme that names any, so those of another width would load as wrong
    numbers. In that case the first is one that matches no layer, and on which transformers fails for its zero points.
    """
    from compressed_tensors.quantization import QuantizationArgs, QuantizationConfig, QuantizationScheme

    targets = list(named.items())
    if len({scheme.bits for scheme in routed}) > 1:
        targets.append((Scheme(4, GROUPS[0], symmetric=False), ["re:^only_vllm_reads_experts_of_several_widths$"]))
    for scheme in routed:
        targets.append((scheme, [rf"re:.*\.layers\.({'|'.join(sorted(routed[scheme]))})\.\w+\.experts\.\d+\.\w+$"]))
    groups = {}
    for number, ((bits, group, symmetric), own) in enumerate(targets):
        strategy = "group" if group else "channel"
        weights = QuantizationArgs(num_bits=bits, symmetric=symmetric, strategy=strategy, group_size=group)
        groups[f"group_{number:03d}"] = QuantizationScheme(targets=own, weights=weights, format=_FORMAT)
    settings = QuantizationConfig(config_groups=groups, format=_FORMAT, quantization_status="compressed")
    return dict(settings.model_dump(mode="json"))
