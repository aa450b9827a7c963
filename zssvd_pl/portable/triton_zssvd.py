"""Triton kernels for the layout `packed`, which read the file's own tensors. Their speed has not been measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .packed_zssvd import PackedLayout

try:
    import triton
    import triton.language as tl
except ImportError:  # it comes with the GPU builds of torch
    triton = tl = None

_FEW_TOKENS = 4


def is_installed() -> bool:
    return triton is not None


def _jit(function: Any) -> Any:
    return triton.jit(function) if triton else function


@_jit
def _codes(
    packed: tl.tensor,
    first: tl.tensor,
    offsets: tl.tensor,
    mask: tl.tensor,
    COUNT: tl.constexpr,
    BITS: tl.constexpr,
    RUN: tl.constexpr,
) -> tl.tensor:
    """The entries first + offsets of runs of COUNT codes. Their bytes are adjacent if no plane ends in a RUN."""
    codes = tl.zeros(mask.shape, tl.int32)
    for power in tl.static_range(4):
        if BITS & (8 >> power):
            width, done, size = 8 >> power, BITS & -(16 >> power), (COUNT + 7) // 8 * (8 >> power)
            plane = packed + (COUNT + 7) // 8 * done
            if ((COUNT + 7) // 8 * (8 >> power)) % RUN == 0:
                own = tl.load(plane + first % size + offsets, mask, 0).to(tl.int32) >> first // size * width
            else:
                own = (
                    tl.load(plane + (first + offsets) % size, mask, 0).to(tl.int32) >> (first + offsets) // size * width
                )
            codes |= (own & ((1 << width) - 1)) << done
    return codes


@_jit
def _scales(steps: tl.tensor, grid: tl.tensor) -> tl.tensor:
    return tl.exp2((steps.to(tl.float32) * tl.load(grid + 1).to(tl.float32) + tl.load(grid).to(tl.float32)) / 1048576)


@_jit
def _weights(
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor, row: tl.tensor, column: tl.tensor,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, BITS: tl.constexpr, GROUP: tl.constexpr,
    HIGH: tl.constexpr, WIDE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The float32 tile [HIGH, WIDE] at (row, column). It lies within one group."""
    down, across, group = tl.arange(0, HIGH), tl.arange(0, WIDE), column // GROUP
    rows, inside = (row + down).to(tl.int64), row + down < ROWS
    scale = _scales(tl.load(scales + rows * ((COLUMNS + GROUP - 1) // GROUP) + group, inside, 0), grid)
    zero = _codes(zeros + group * ((ROWS + 7) // 8 * BITS), row, down, inside, ROWS, BITS, HIGH)
    zero = zero.to(tl.float32) * 0.5 + ((1 << BITS) * 0.25 - 0.5)
    starts, mask = (
        codes + rows[:, None] * ((COLUMNS + 7) // 8 * BITS),
        inside[:, None] & (column + across < COLUMNS)[None, :],
    )
    return (_codes(starts, column, across[None, :], mask, COLUMNS, BITS, WIDE).to(tl.float32) - zero[:, None]) * scale[
        :, None
    ]


@_jit
def for_few(
    x: tl.tensor, y: tl.tensor, tokens: tl.tensor,
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, BITS: tl.constexpr, GROUP: tl.constexpr,
    HIGH: tl.constexpr, WIDE: tl.constexpr, TOKENS: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes one token and a few rows, as reading the codes is all that counts."""
    row, token, across = tl.program_id(1) * HIGH, tl.program_id(0), tl.arange(0, WIDE)
    total = tl.zeros((HIGH, WIDE), tl.float32)
    for column in range(0, COLUMNS, WIDE):
        own = tl.load(x + token * COLUMNS + column + across, column + across < COLUMNS, 0).to(tl.float32)
        total += (
            _weights(codes, scales, grid, zeros, row, column, ROWS, COLUMNS, BITS, GROUP, HIGH, WIDE) * own[None, :]
        )
    rows = row + tl.arange(0, HIGH)
    tl.store(y + token * ROWS + rows, tl.sum(total, 1).to(y.dtype.element_ty), rows < ROWS)


@_jit
def for_many(
    x: tl.tensor, y: tl.tensor, tokens: tl.tensor,
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    ROWS: tl.constexpr, COLUMNS: tl.constexpr, BITS: tl.constexpr, GROUP: tl.constexpr,
    HIGH: tl.constexpr, WIDE: tl.constexpr, TOKENS: tl.constexpr,
) -> None:  # fmt: skip
    """Unpacks each tile for the matrix units."""
    row, across = tl.program_id(1) * HIGH, tl.arange(0, WIDE)[None, :]
    some = (tl.program_id(0) * TOKENS + tl.arange(0, TOKENS)).to(tl.int64)[:, None]
    total = tl.zeros((TOKENS, HIGH), tl.float32)
    for column in range(0, COLUMNS, WIDE):
        own = tl.load(x + some * COLUMNS + column + across, (some < tokens) & (column + across < COLUMNS), 0)
        tile = _weights(codes, scales, grid, zeros, row, column, ROWS, COLUMNS, BITS, GROUP, HIGH, WIDE)
        total = tl.dot(own, tl.trans(tile.to(own.dtype)), total, input_precision="ieee")
    rows = row + tl.arange(0, HIGH)[None, :]
    tl.store(y + some * ROWS + rows, total.to(y.dtype.element_ty), (some < tokens) & (rows < ROWS))


@_jit
def prepare(
    x: tl.tensor, out: tl.tensor, tokens: tl.tensor, steps: tl.tensor, grid: tl.tensor,
    COLUMNS: tl.constexpr, SCALED: tl.constexpr, ROTATED: tl.constexpr,
    WIDE: tl.constexpr, TOKENS: tl.constexpr,
) -> None:  # fmt: skip
    """The column scales, and the rotation of groups of WIDE columns."""
    across, some = tl.arange(0, WIDE), (tl.program_id(0) * TOKENS + tl.arange(0, TOKENS)).to(tl.int64)[:, None]
    columns = tl.program_id(1) * WIDE + across[None, :]
    mask = (some < tokens) & (columns < COLUMNS)
    own = tl.load(x + some * COLUMNS + columns, mask, 0).to(tl.float32)
    if SCALED:
        own *= _scales(tl.load(steps + columns, columns < COLUMNS, 0), grid)
    if ROTATED:  # Sylvester's matrix is negative where its row and its column share an odd number of bits
        odd = across[:, None] & across[None, :]
        for power in tl.static_range(3):
            odd ^= odd >> (4 >> power)
        own = tl.dot(own, 1 - 2 * (odd & 1).to(tl.float32), input_precision="ieee") * WIDE**-0.5
    tl.store(out + some * COLUMNS + columns, own.to(out.dtype.element_ty), mask)


def product(layout: PackedLayout, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
    """`tensors` are in the order of the layout's `shapes`."""
    parts, shape = layout.checked(tensors, x.device.type), x.shape
    if shape[-1] != layout.columns or parts["weight"].device != x.device:
        raise ValueError(f"Expected inputs of {layout.columns} columns on {parts['weight'].device}; got {shape}.")
    x = x.reshape(-1, layout.columns).contiguous()
    if not len(x):
        return x.new_empty(*shape[:-1], layout.rows)
    tokens, dtype, wide = len(x), x.dtype, 64 if layout.group % 64 == 0 else 32
    kernel, high, together = (for_few, 16, 1) if tokens <= _FEW_TOKENS else (for_many, 64, 16 if tokens <= 16 else 64)
    between = torch.float32 if kernel is for_few else dtype
    with torch.cuda.device(x.device if x.is_cuda else -1):
        scaled, rotated = "input_scale" in parts, layout.is_rotated("weight")
        if scaled or rotated:
            ready, run = x.new_empty(x.shape, dtype=between), layout.group if rotated else wide
            scales = (parts["input_scale"], parts["input_grid"]) if scaled else (x, x)
            programs = triton.cdiv(tokens, 16), triton.cdiv(layout.columns, run)
            prepare[programs](x, ready, tokens, *scales, layout.columns, scaled, rotated, run, 16)
            x = ready
        for number, (name, (rows, columns)) in enumerate(layout.sizes.items(), 1):
            y = x.new_empty(tokens, rows, dtype=dtype if number == len(layout.sizes) else between)
            own = (parts[name + ending] for ending in ("", "_scale", "_grid", "_zero"))
            programs = triton.cdiv(tokens, together), triton.cdiv(rows, high)
            kernel[programs](x, y, tokens, *own, rows, columns, layout.bits, layout.group, high, wide, together)
            x = y
    return x.view(*shape[:-1], layout.rows)
