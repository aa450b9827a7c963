"""The part of a compressed matrix that one rank of tensor parallelism holds, cut out without any new rounding.

A factor that is not cut is held whole by every rank, so the ranks exchange no more than they do for a dense layer.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .portable.codec_packing_zssvd import pack, unpack
from .portable.codec_streams_zssvd import TILE, padded_to
from .portable.layout_packed_zssvd import PackedLayout, PackedScheme
from .portable.layout_pruned_zssvd import ROWS, PrunedScheme
from .portable.layout_trellis_zssvd import TrellisScheme
from .portable.layout_zssvd import Layout, MergedScheme, Scheme, Tensors

_SIGN_PERIOD = 64


def cutting_steps(layout: Layout) -> tuple[int, int]:
    """Rows and columns can be cut only at multiples of these."""
    scheme = layout.core.scheme
    if isinstance(scheme, TrellisScheme):
        return max(scheme.row_group, _SIGN_PERIOD), max(scheme.group, _SIGN_PERIOD)
    return 1, scheme.group if isinstance(scheme, PackedScheme) else 1


def cut(layout: Layout, tensors: Mapping[str, Tensor], rows: Tensor, columns: slice) -> tuple[Layout, Tensors]:
    """W[rows, columns], for rising `rows`."""
    if (len(rows), columns.stop - columns.start) == (layout.rows, layout.columns):
        return layout, dict(tensors)
    cut_tensors = _CUTS[layout.scheme.layout](layout, dict(tensors), rows, columns)
    smaller = type(layout)(len(rows), columns.stop - columns.start, _resized(layout.scheme, cut_tensors))
    return smaller, {name: tensor.clone(memory_format=torch.contiguous_format) for name, tensor in cut_tensors.items()}


def _resized(scheme: Any, tensors: Tensors) -> Scheme:
    """A pruned layer's says how much it keeps."""
    if isinstance(scheme, MergedScheme):
        return replace(scheme, inner=_resized(scheme.inner, tensors))
    return replace(scheme, width=len(tensors["kept"])) if isinstance(scheme, PrunedScheme) else scheme


def _taken(tensors: Tensors, **indices: Any) -> Tensors:
    return tensors | {name: tensors[name][index] for name, index in indices.items() if name in tensors}


def _whole(layout: Layout, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    weight = tensors["weight"].view(layout.rows, -1)[rows, columns]
    return _taken(tensors, weight_scale=rows, input_scale=columns) | {"weight": weight}


def _factored(layout: Layout, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    return _taken(tensors, weight=(..., columns), input_scale=columns, left=rows, left_scale=rows)


def _pivoted(layout: Layout, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    order = tensors["order"][rows]
    combined = order >= layout.rank
    places = torch.where(combined, layout.rank + combined.cumsum(0) - 1, order).int()
    return _factored(layout, tensors, order[combined] - layout.rank, columns) | {"order": places}


def _remapped(layout: Layout, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    short = min(layout.rows, layout.columns)
    beyond = slice(max(0, columns.start - short), max(0, columns.stop - short))
    tensors = _factored(layout, tensors, rows[rows < short], columns)
    return _taken(tensors, weight_rest=(..., beyond), left_rest=rows[rows >= short] - short)


def _packed(layout: Layout, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    assert isinstance(layout, PackedLayout)
    for name, (count, width) in layout.sizes.items():
        down = rows if name == "left" or not layout.rank else slice(None)
        across = columns if name == "weight" else slice(0, width)
        groups = slice(across.start // layout.group, -(-across.stop // layout.group))
        codes = unpack(tensors[name].view(count, -1)[down], layout.bits, width)[:, across]
        zero = unpack(tensors[f"{name}_zero"][groups], layout.bits, count)[:, down]
        tensors[name], tensors[f"{name}_zero"] = pack(codes, layout.bits).flatten(), pack(zero, layout.bits)
        tensors[f"{name}_scale"] = tensors[f"{name}_scale"][down][:, groups]
    return _taken(tensors, input_scale=columns)


def _trellis(layout: Any, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    """A group is never wider than whole tiles allow, so the rows' last tile is the matrix's too."""
    wide = padded_to(columns.stop, layout.scheme.group)
    tensors[layout.last] = tensors[layout.last][rows[::TILE] // TILE]
    tensors["weight"] = tensors["weight"][..., 2 * columns.start // TILE : 2 * wide // TILE]
    return _taken(tensors, input_scale=columns, output_scale=rows)


def _pruned(layout: Any, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    """Of ranks that share the columns, the first adds the offset."""
    weight, device = tensors["weight"].view(layout.compact_shape), rows.device
    kept = tensors.get("kept", torch.arange(layout.width, device=device)).long()
    wanted = rows if layout.axis == ROWS else torch.arange(columns.start, columns.stop, device=device)
    inside = torch.isin(kept, wanted)
    tensors["weight"] = weight[inside, columns] if layout.axis == ROWS else weight[rows][:, inside]
    tensors["kept"] = torch.searchsorted(wanted, kept[inside]).int()
    return tensors | ({"offset": tensors["offset"][rows] * (columns.start == 0)} if "offset" in tensors else {})


def _merged(layout: Any, tensors: Tensors, rows: Tensor, columns: slice) -> Tensors:
    tensors = _CUTS[layout.inner.name](layout.inner, tensors, rows, columns)
    return _taken(tensors, added_weight=(..., columns), added_left=rows)


_CUTS: dict[str, Callable[[Layout, Tensors, Tensor, slice], Tensors]] = {
    "plain": _whole,
    "dense": _whole,
    "factored": _factored,
    "pivoted": _pivoted,
    "remapped": _remapped,
    "packed": _packed,
    "trellis": _trellis,
    "pruned": _pruned,
    "merged": _merged,
}
