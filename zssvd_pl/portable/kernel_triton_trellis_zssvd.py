"""The Triton kernels' parts for the layout `trellis`. Their speed has not been measured."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .codec_streams_zssvd import SIGNS
from .kernel_triton_zssvd import jit, multiply, rotated, rows_of, scales_of, tl
from .layout_trellis_zssvd import TrellisLayout


@jit
def trellis_tile(
    streams: tl.tensor, scales: tl.tensor, code: tl.tensor, zeros: tl.tensor, row: tl.tensor, column: tl.tensor,
    height: tl.tensor, length: tl.tensor, words: tl.tensor, BITS: tl.constexpr, GROUP: tl.constexpr,
    ALIGNED: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The levels [HIGH, WIDE] at (row, column). It has the arguments of `packed_tile`, and needs no scales or zeros."""
    down, across = (row + tl.arange(0, HIGH))[:, None], (column + tl.arange(0, WIDE))[None, :]
    mask, bit = (down < height) & (across < length), (down % 16 * 16 + across % 16) * words // 16
    stream = streams + (down // 16).to(tl.int64) * (words * length // 16) + across // 16
    low = tl.load(stream + bit // 16 * (length // 16), mask, 0).to(tl.int32) & 0xFFFF
    high = tl.load(stream + (bit // 16 + 1) % words * (length // 16), mask, 0).to(tl.int32)
    window = (low | high << 16) >> bit % 16 & 0xFFFF
    u = ((window * (tl.load(code) & 0x7FFF).to(tl.int32) | 1) << 16).to(tl.float32) / 2147483648.0
    fourth = u * u * (u * u)
    return u * (fourth * fourth * 0.5 + (tl.load(code + 1) & 0x3FFF).to(tl.float32) / 32768)


@jit
def rotate(
    x: tl.tensor, out: tl.tensor, tokens: tl.tensor, steps: tl.tensor, grid: tl.tensor,
    count: tl.tensor, padded: tl.tensor, GROUP: tl.constexpr, BACK: tl.constexpr,
    LOW_SIGNS: tl.constexpr, HIGH_SIGNS: tl.constexpr, WIDE: tl.constexpr, TOKENS: tl.constexpr,
) -> None:  # fmt: skip
    """`count` channels into the `padded` ones of the codes, or BACK."""
    some = (tl.program_id(0) * TOKENS + tl.arange(0, TOKENS)).to(tl.int64)[:, None]
    channels = tl.program_id(1) * WIDE + tl.arange(0, WIDE)[None, :]
    real, coded = (some < tokens) & (channels < count), (some < tokens) & (channels < padded)
    factors = scales_of(tl.load(steps + channels, channels < count, 0), grid)
    if GROUP > 1:
        factors *= 1 - 2 * (tl.where(channels % 64 < 32, LOW_SIGNS, HIGH_SIGNS) >> channels % 32 & 1).to(tl.float32)
    if BACK:
        values = tl.load(x + some * padded + channels, coded, 0).to(tl.float32)
    else:
        values = tl.load(x + some * count + channels, real, 0).to(tl.float32) * factors
    if GROUP > 1:
        values = rotated(values, TOKENS, WIDE)
    if BACK:
        tl.store(out + some * count + channels, (values * factors).to(out.dtype.element_ty), real)
    else:
        tl.store(out + some * padded + channels, values.to(out.dtype.element_ty), coded)


def trellis_product(layout: TrellisLayout, x: Tensor, ordered: Sequence[Tensor]) -> Tensor:
    """The tensors are `ordered` as in the layout's `shapes`."""
    tensors, shape, dtype = layout.checked(ordered, x.device.type), x.shape, x.dtype
    x, between = rows_of(layout, x, tensors)
    if not len(x):
        return x.new_empty(*shape[:-1], layout.rows)
    between = torch.float32 if between == torch.float16 else between  # before the output's scales it could overflow
    signs = [((SIGNS >> shift) + 2**31) % 2**32 - 2**31 for shift in (0, 32)]

    def through(x: Tensor, out: Tensor, side: str, group: int) -> Tensor:
        widths, wide = sorted((x.shape[1], out.shape[1])), group if group > 1 else 64
        scales, programs = (
            (tensors[f"{side}_scale"], tensors[f"{side}_grid"]),
            (-(-len(x) // 16), -(-widths[1] // wide)),
        )
        rotate[programs](x, out, len(x), *scales, *widths, group, side == "output", *signs, wide, 16)
        return out

    with torch.cuda.device(x.device if x.is_cuda else -1):
        x = through(
            x, x.new_empty(len(x), layout.coded_shape("weight")[1], dtype=between), "input", layout.scheme.group
        )
        for name in layout.sizes:
            operands = [tensors[name].view(torch.int16), *[tensors["code"]] * 3]
            y = x.new_empty(len(x), layout.coded_shape(name)[0])
            x = multiply(x, y, trellis_tile, operands, (layout.words, 0, 1, 64), dtype == torch.float32)
        x = through(x, x.new_empty(len(x), layout.rows, dtype=dtype), "output", layout.scheme.row_group)
    return x.view(*shape[:-1], layout.rows)
