"""Where a model writes: whole on the device, as a plainly rounded copy there, or on the host."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from zssvd_pl.algorithm.quantizers.grid_rounding import Grid, choose_grid
from zssvd_pl.model.folder import compressed_model
from zssvd_pl.model.source.dense import SourceModel, shallow_copy, stored_size
from zssvd_pl.model.structure.targets import Structure, Target
from zssvd_pl.portable.codec_packing_zssvd import Rounded, decode_scales, encode_scales, grouped
from zssvd_pl.portable.kernel_fused_zssvd import triton_works
from zssvd_pl.portable.layers_zssvd import select_kernels
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout, PackedScheme
from zssvd_pl.portable.layout_zssvd import Schemes, Tensors, layout_of
from zssvd_pl.runtime.devices import HOST, compute_dtype, free_memory, moved
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.writing.writer import Writer

_GROUP, _WIDTHS, _WHOLE = 64, (8, 4), 0
_GRID_BITS = 0.25  # of scales and zero points, for each weight
_FOR_WEIGHTS, _USABLE, _FOR_CACHE_ON_HOST = 0.75, 0.85, 0.2  # shares of the memory
_ROUNDED_STEP = 2  # takes so many of the dense model's, by the bytes that it moves when its matrices are unpacked
_BATCHES = 4  # that a text takes anyway, one for each length
_MOST_ON_HOST = 4 * 10**9  # for the cache; a larger batch is no faster there


def writer_for(
    source: SourceModel,
    structure: Structure,
    processes: Processes,
    memory: int | None,
    say: Callable[[str], None],
    tokens: int = 0,
) -> Writer:
    """`memory` is all that the device may hold, or None for what is free. With the number of `tokens` to write, a copy
    in 8 bits also writes where that is faster."""
    device, itemsize, dense = processes.device, source.model.dtype.itemsize, stored_size(source.model)
    memory, sizes = memory or free_memory(device, 1), _sizes(dense, structure, itemsize)
    fitting = [bits for bits, size in sizes.items() if size <= _FOR_WEIGHTS * memory]
    writer = partial(Writer, source.tokenizer, cached_numbers=structure.cached_numbers, processes=processes)
    rooms = {bits: int(_USABLE * memory) - size for bits, size in sizes.items()}
    if device.type == "cpu" or not fitting:
        if device.type != "cpu":
            say("Not even a rounded copy of the model fits the device, so the CPU writes.")
        free, dtype = memory if device.type == "cpu" else free_memory(HOST, 1), compute_dtype(source.model.dtype, HOST)
        wider = dense * dtype.itemsize // source.model.dtype.itemsize
        model = _in_dtype(source.model, dtype if wider <= _FOR_WEIGHTS * free else source.model.dtype)
        return writer(model, room=min(_MOST_ON_HOST, int(_FOR_CACHE_ON_HOST * free)))
    useful = min(rooms[8], tokens * structure.cached_numbers[1] * itemsize // _BATCHES)
    bits, why = fitting[0], "The model does not fit the device"
    if bits == _WHOLE and useful > _ROUNDED_STEP * rooms[_WHOLE] and _has_kernels(device, source.model.dtype):
        bits, why = 8, "The model leaves little room for its cache"
    if bits == _WHOLE:
        model = shallow_copy(source.model).to(device)
    else:
        say(f"{why}, so a copy that is rounded plainly to {bits} bits writes.")
        model = rounded_copy(source.model, [target for target in structure.targets if target.block], bits, device)
    return writer(model, room=rooms[bits])


def fits_device(dense: int, structure: Structure, itemsize: int, memory: int | None) -> bool:
    """Whether a model of `dense` bytes writes there, if only as a rounded copy."""
    return memory is None or min(_sizes(dense, structure, itemsize).values()) <= _FOR_WEIGHTS * memory


def writing_bytes(model: int, cache: int, on_cpu: bool, memory: int | None) -> int:
    """The most that a writer holds, if its `model` and all the `cache` that it could use take so much."""
    wanted = model + (min(cache, _MOST_ON_HOST) if on_cpu else cache)
    return wanted if memory is None else min(wanted, int(_USABLE * memory))


def _sizes(dense: int, structure: Structure, itemsize: int) -> dict[int, int]:
    weights = sum(target.rows * target.columns for target in structure.targets if target.block)
    return {_WHOLE: dense} | {bits: dense + int(weights * ((bits + _GRID_BITS) / 8 - itemsize)) for bits in _WIDTHS}


def _has_kernels(device: torch.device, dtype: torch.dtype) -> bool:
    return device.type == "cuda" and triton_works(device, dtype, PackedLayout.name)


@torch.no_grad()
def rounded_copy(dense: Any, targets: list[Target], bits: int, device: torch.device) -> Any:
    schemes, tensors, grid = Schemes(), Tensors(), Grid(bits, _GROUP, whole_zeros=True)
    for target in targets:
        weight = moved(target.weight(dense), device).float()
        scale, zero = choose_grid(weight, torch.ones_like(weight[0]), grid)
        scale = decode_scales(*encode_scales(scale))
        codes = (grouped(weight, _GROUP) / scale[..., None] + zero[..., None]).round_().clamp_(0, 2**bits - 1)
        scheme = schemes[target.name] = target.placed(PackedScheme(bits=bits, group=_GROUP, column_scales=False))
        layout: Any = layout_of(target.rows, target.columns, scheme)
        stored = layout.encode_rounded([Rounded(codes.flatten(1)[:, : target.columns].byte(), scale, zero, _GROUP)])
        tensors |= {f"{target.name}.{key}": moved(tensor, HOST) for key, tensor in stored.items()}
    model = compressed_model(dense, schemes, tensors).to(device)
    select_kernels(model)
    return model


def _in_dtype(dense: Any, dtype: torch.dtype) -> Any:
    """Buffers, and weights that the architecture keeps wider, stay as they are."""
    model = shallow_copy(dense)
    for weight in model.parameters():
        weight.data = weight.data.to(dtype) if weight.dtype == dense.dtype else weight.data
    return model
