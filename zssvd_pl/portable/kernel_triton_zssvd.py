"""Triton kernels for the layout `packed`, which read the file's own tensors. Their speed has not been measured.

Shapes are given at run time, so that a kernel is compiled once for all layers of one width in bits, or twice if
some rows are no multiple of its tiles.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .layout_coded_zssvd import CodedLayout
from .layout_packed_zssvd import PackedLayout

try:
    import triton
    import triton.language as tl
except ImportError:  # it comes with the GPU builds of torch
    triton = tl = None

_FEW_TOKENS = 4


def is_installed() -> bool:
    return triton is not None


def jit(function: Any) -> Any:
    return triton.jit(function, do_not_specialize=["tokens", "words"]) if triton else function


@jit
def _codes(
    packed: tl.tensor, first: tl.tensor, offsets: tl.tensor, mask: tl.tensor, count: tl.tensor,
    BITS: tl.constexpr, ALIGNED: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The entries first + offsets of runs of `count` codes. If `ALIGNED`, no plane ends among them."""
    codes = tl.zeros(mask.shape, tl.int32)
    for power in tl.static_range(4):
        if BITS & (8 >> power):
            width, done, size = 8 >> power, BITS & -(16 >> power), (count + 7) // 8 * (8 >> power)
            plane = packed + (count + 7) // 8 * done
            if ALIGNED:
                places, shifts = first % size + offsets, first // size
            else:
                places, shifts = (first + offsets) % size, (first + offsets) // size
            codes |= (tl.load(plane + places, mask, 0).to(tl.int32) >> shifts * width & ((1 << width) - 1)) << done
    return codes


@jit
def scales_of(steps: tl.tensor, grid: tl.tensor) -> tl.tensor:
    return tl.exp2((steps.to(tl.float32) * tl.load(grid + 1).to(tl.float32) + tl.load(grid).to(tl.float32)) / 1048576)


@jit
def packed_tile(
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor, row: tl.tensor, column: tl.tensor,
    height: tl.tensor, length: tl.tensor, words: tl.tensor, BITS: tl.constexpr, GROUP: tl.constexpr,
    ALIGNED: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The float32 tile [HIGH, WIDE] at (row, column). It lies within one group."""
    down, across, group = tl.arange(0, HIGH), tl.arange(0, WIDE), column // GROUP
    rows, inside = (row + down).to(tl.int64), row + down < height
    scale = scales_of(tl.load(scales + rows * ((length + GROUP - 1) // GROUP) + group, inside, 0), grid)
    zero = _codes(zeros + group * ((height + 7) // 8 * BITS), row, down, inside, height, BITS, False)
    zero = zero.to(tl.float32) * 0.5 + ((1 << BITS) * 0.25 - 0.5)
    starts = codes + rows[:, None] * ((length + 7) // 8 * BITS)
    mask = inside[:, None] & (column + across < length)[None, :]
    levels = _codes(starts, column, across[None, :], mask, length, BITS, ALIGNED).to(tl.float32)
    return (levels - zero[:, None]) * scale[:, None]


@jit
def for_few(
    x: tl.tensor, y: tl.tensor, tokens: tl.tensor,
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    height: tl.tensor, length: tl.tensor, words: tl.tensor, BITS: tl.constexpr, GROUP: tl.constexpr,
    ALIGNED: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr, TOKENS: tl.constexpr, TILE: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes one token and a few rows, as reading the codes is all that counts."""
    row, token, across = tl.program_id(1) * HIGH, tl.program_id(0), tl.arange(0, WIDE)
    total = tl.zeros((HIGH, WIDE), tl.float32)
    for column in range(0, length, WIDE):
        inputs = tl.load(x + token * length + column + across, column + across < length, 0).to(tl.float32)
        total += (
            TILE(codes, scales, grid, zeros, row, column, height, length, words, BITS, GROUP, ALIGNED, HIGH, WIDE)
            * inputs[None, :]
        )
    rows = row + tl.arange(0, HIGH)
    tl.store(y + token * height + rows, tl.sum(total, 1).to(y.dtype.element_ty), rows < height)


@jit
def for_many(
    x: tl.tensor, y: tl.tensor, tokens: tl.tensor,
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    height: tl.tensor, length: tl.tensor, words: tl.tensor, BITS: tl.constexpr, GROUP: tl.constexpr,
    ALIGNED: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr, TOKENS: tl.constexpr, TILE: tl.constexpr,
    PRECISION: tl.constexpr,
) -> None:  # fmt: skip
    """Unpacks each tile for the matrix units."""
    row, across = tl.program_id(1) * HIGH, tl.arange(0, WIDE)[None, :]
    some = (tl.program_id(0) * TOKENS + tl.arange(0, TOKENS)).to(tl.int64)[:, None]
    total = tl.zeros((TOKENS, HIGH), tl.float32)
    for column in range(0, length, WIDE):
        inputs = tl.load(x + some * length + column + across, (some < tokens) & (column + across < length), 0)
        tile = TILE(codes, scales, grid, zeros, row, column, height, length, words, BITS, GROUP, ALIGNED, HIGH, WIDE)
        total = tl.dot(inputs, tl.trans(tile.to(inputs.dtype)), total, input_precision=PRECISION)
    rows = row + tl.arange(0, HIGH)[None, :]
    tl.store(y + some * height + rows, total.to(y.dtype.element_ty), (some < tokens) & (rows < height))


@jit
def rotated(x: tl.tensor, TOKENS: tl.constexpr, WIDE: tl.constexpr) -> tl.tensor:
    """By butterflies. Each takes the sums of neighbours, and after them their differences."""
    for power in tl.static_range(7):
        if 1 << power < WIDE:
            even, odd = tl.split(tl.reshape(x, (TOKENS, WIDE // 2, 2)))
            x = tl.reshape(tl.permute(tl.join(even + odd, even - odd), (0, 2, 1)), (TOKENS, WIDE))
    return x * WIDE**-0.5


@jit
def prepare(
    x: tl.tensor, out: tl.tensor, tokens: tl.tensor, steps: tl.tensor, grid: tl.tensor,
    length: tl.tensor, SCALED: tl.constexpr, ROTATED: tl.constexpr,
    WIDE: tl.constexpr, TOKENS: tl.constexpr,
) -> None:  # fmt: skip
    """The column scales, and the rotation of groups of WIDE columns."""
    across, some = tl.arange(0, WIDE), (tl.program_id(0) * TOKENS + tl.arange(0, TOKENS)).to(tl.int64)[:, None]
    columns = tl.program_id(1) * WIDE + across[None, :]
    mask = (some < tokens) & (columns < length)
    values = tl.load(x + some * length + columns, mask, 0).to(tl.float32)
    if SCALED:
        values *= scales_of(tl.load(steps + columns, columns < length, 0), grid)
    if ROTATED:
        values = rotated(values, TOKENS, WIDE)
    tl.store(out + some * length + columns, values.to(out.dtype.element_ty), mask)


def rows_of(layout: CodedLayout, x: Tensor, tensors: Mapping[str, Tensor]) -> tuple[Tensor, torch.dtype]:
    """The inputs as one row for each token, and the dtype of what passes between the kernels."""
    if x.shape[-1] != layout.columns or tensors["weight"].device != x.device:
        raise ValueError(f"Expected inputs of {layout.columns} columns on {tensors['weight'].device}; got {x.shape}.")
    x = x.reshape(-1, layout.columns).contiguous()
    return x, torch.float32 if len(x) <= _FEW_TOKENS else x.dtype


class Launch(NamedTuple):
    """A kernel, the rows and the tokens that one of its programs takes, and its warps."""

    kernel: Any
    high: int
    together: int
    warps: int


def launch_for(tokens: int, precision: str, aligned: bool) -> Launch:
    """Exact float32 has no matrix units, and its products of larger tiles would not fit the registers."""
    if tokens <= _FEW_TOKENS:
        return Launch(for_few, 16, 1, 4)
    if precision == "ieee":
        return Launch(for_many, 16, 16, 8)
    return Launch(for_many, 32 if aligned else 16, 16 if tokens <= 16 else 64, 8)


def multiply(x: Tensor, y: Tensor, tile: Any, tensors: Sequence[Tensor], code: tuple[int, ...], exact: bool) -> Tensor:
    """Fill `y` with the product by a matrix of which `tile` decodes a piece. `code` has its words, bits and group, and
    the tile's width. Unless it is to be `exact`, float32 may be rounded to the digits of float16."""
    (tokens, columns), rows, precision = x.shape, y.shape[1], "ieee" if exact else "tf32"
    words, bits, group, wide = code
    aligned = -(-columns // 8) * (bits & -bits) % wide == 0  # its narrowest plane is whole tiles
    kernel, high, together, warps = launch_for(tokens, precision, aligned)
    programs = triton.cdiv(tokens, together), triton.cdiv(rows, high)
    constants = bits, group, aligned, high, wide, together, tile, precision
    kernel[programs](x, y, tokens, *tensors, rows, columns, words, *constants, num_warps=warps)
    return y


def product(layout: PackedLayout, x: Tensor, ordered: Sequence[Tensor]) -> Tensor:
    """The tensors are `ordered` as in the layout's `shapes`."""
    tensors, shape, dtype = layout.checked(ordered, x.device.type), x.shape, x.dtype
    (x, between), wide = rows_of(layout, x, tensors), 64 if layout.group % 64 == 0 else 32
    if not len(x):
        return x.new_empty(*shape[:-1], layout.rows)
    with torch.cuda.device(x.device if x.is_cuda else -1):
        scaled, rotating = "input_scale" in tensors, layout.is_rotated("weight")
        if scaled or rotating:
            ready, run = x.new_empty(x.shape, dtype=between), layout.group if rotating else wide
            scales = (tensors["input_scale"], tensors["input_grid"]) if scaled else (x, x)
            programs = triton.cdiv(len(x), 16), triton.cdiv(layout.columns, run)
            prepare[programs](x, ready, len(x), *scales, layout.columns, scaled, rotating, run, 16)
            x = ready
        for number, (name, (rows, _)) in enumerate(layout.sizes.items(), 1):
            y = x.new_empty(len(x), rows, dtype=dtype if number == len(layout.sizes) else between)
            operands = [tensors[name + ending] for ending in ("", "_scale", "_grid", "_zero")]
            x = multiply(x, y, packed_tile, operands, (0, layout.bits, layout.group, wide), dtype == torch.float32)
    return x.view(*shape[:-1], layout.rows)
