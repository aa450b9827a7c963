"""A layer's product on a GPU: which Triton kernels it launches, and on what.

Up to 64 tokens go to the matrix units, and long rows are split among programs. They take a grid's codes as they are if
its sides allow, and otherwise each tile as it is decoded; one token of such a grid takes plain arithmetic. For more
tokens, and for a backward pass, the matrix is unpacked and torch multiplies.
"""

import functools
import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .codec_streams_zssvd import SIGNS
from .kernel_launch_zssvd import Launch, power_from
from .kernel_triton_codes_zssvd import arrange, by_codes
from .kernel_triton_packed_zssvd import for_one, packed_tile
from .kernel_triton_trellis_zssvd import trellis_tile
from .kernel_triton_zssvd import finish, for_few, prepare, unpack
from .layout_coded_zssvd import CodedLayout
from .layout_packed_zssvd import PackedLayout
from .layout_trellis_zssvd import TrellisLayout

FEW_TOKENS = 64
_UNPACKED = 2**28  # weights at most. A larger matrix, as a head is, is decoded again for every few tokens
_NORMED = 2**16  # channels that one program can hold, to put them in units of the largest
_PROGRAMS, _SPLITS = 512, 16  # that fill a large card; and the most parts of a row
_STAGES, _SHARED = 3, 90 * 2**10  # steps that are fetched at once, and their bytes: gaming cards have 99 kB
_CHANNELS, _FEW_CHANNELS = 1024, 256  # for a program that scales and rotates, with many tokens and with few


class Tile(NamedTuple):
    high: int
    wide: int
    warps: int


# The quickest on an H100; `benchmarks.gpu tiles` tries others.
TILES = {
    "codes": Tile(64, 512, 2),
    "codes together": Tile(64, 512, 4),  # for over 8 tokens, or an odd number of bits
    "one": Tile(8, 1024, 2),
    "packed": Tile(64, 256, 4),
    "trellis": Tile(64, 128, 4),
    "unpacking": Tile(16, 512, 4),
    "alone": Tile(16, 1024, 4),  # without matrix units, for each of up to 4 tokens
    "together": Tile(16, 64, 8),  # and for 16, where a larger one would not fit the registers
}


class Side(NamedTuple):
    """The channels at one end of a matrix: the layer's `real`, and the `padded` ones of the codes.

    Attributes:
        scales: What their tensors' names begin with, if they are scaled.
        group: So many are rotated together, after the `signs`, of which there is a bit for each of 64.
    """

    real: int
    padded: int
    scales: str = ""
    group: int = 1
    signs: int = 0

    @property
    def is_plain(self) -> bool:
        return self == Side(self.real, self.real)

    def settings(self) -> tuple[int, ...]:
        low, high = (((self.signs >> shift) + 2**31) % 2**32 - 2**31 for shift in (0, 32))
        return self.real, self.padded, bool(self.scales), self.group, low, high

    def tensors(self, otherwise: str) -> tuple[str, str]:
        return (f"{self.scales}_scale", f"{self.scales}_grid") if self.scales else (otherwise, otherwise)


class Matrix(NamedTuple):
    """One of a layer's matrices, as the kernels take it.

    Attributes:
        decode: The layout's `TILE`, which reads the four `tensors`, the `words` and the `code` for a tile's width.
        few: The tile for the matrix units, and `dtype` the 16 bits that it is quickest in, if not the model's.
    """

    outputs: Side
    inputs: Side
    decode: Any
    tensors: tuple[str, ...]
    words: int
    code: Callable[[int], tuple[int, ...]]
    few: Tile
    dtype: torch.dtype | None = None

    def is_unpacked_for(self, tokens: int) -> bool:
        return tokens > FEW_TOKENS and self.inputs.padded * self.outputs.padded <= _UNPACKED


def _packed(layout: PackedLayout, name: str) -> Matrix:
    (rows, columns), scaled = layout.sizes[name], name == "weight" and layout.scheme.column_scales
    inputs = Side(columns, columns, "input" if scaled else "", layout.group if layout.is_rotated(name) else 1)
    tensors = tuple(name + ending for ending in ("", "_scale", "_grid", "_zero"))

    def code(wide: int) -> tuple[int, ...]:
        return layout.bits, layout.group, math.gcd(-(-columns // 8), wide // 8, 16)

    return Matrix(Side(rows, rows), inputs, packed_tile, tensors, 0, code, TILES["packed"])


def _trellis(layout: TrellisLayout, name: str) -> Matrix:
    scales = "output" if name == layout.last else "", "input" if name == "weight" else ""
    outputs, inputs = (
        Side(count, padded, scaled, group, SIGNS if group > 1 else 0)
        for count, padded, scaled, group in zip(
            layout.sizes[name], layout.coded_shape(name), scales, layout.groups(name), strict=True
        )
    )
    code, tensors = (layout.words // 16, math.gcd(inputs.padded // 16, 4)), (name, "code", "code", "code")
    return Matrix(outputs, inputs, trellis_tile, tensors, layout.words, lambda _: code, TILES["trellis"], torch.float16)


_MATRICES: dict[str, Callable[[Any, str], Matrix]] = {PackedLayout.name: _packed, TrellisLayout.name: _trellis}


class MatrixProduct:
    """The launches for one matrix and inputs of one shape: to `prepare` those, to `multiply`, and to `finish`.

    All is decided beforehand, as a decoding model waits for the host.
    """

    def __init__(
        self,
        matrix: Matrix,
        names: list[str],
        leading: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        backward: bool,
    ) -> None:
        before, after = (matrix.outputs, matrix.inputs) if backward else (matrix.inputs, matrix.outputs)
        self._before, self._after, self._backward = before, after, backward
        self._matrix, self._tokens, self._splits, working = matrix, math.prod(leading), 1, dtype
        self._channels = _FEW_CHANNELS if self._tokens <= FEW_TOKENS else _CHANNELS
        named = before.tensors(matrix.tensors[0]), matrix.tensors, after.tensors(matrix.tensors[0])
        self._for_prepare, self._for_multiply, self._for_finish = (itemgetter(*map(names.index, n)) for n in named)
        self._unpacks = backward or matrix.is_unpacked_for(self._tokens)
        if self._unpacks:
            self.multiply = self._unpacking()
        elif self._tokens == 1 and matrix.decode is packed_tile and matrix.code(TILES["one"].wide)[2] >= 4:
            self.multiply, working = self._for_one(), dtype if before.is_plain else torch.float32
        else:
            self.multiply = self._for_few(dtype.itemsize == 2 and has_matrix_units(device))
            working = matrix.dtype if matrix.dtype and dtype.itemsize == 2 else dtype
        prepares = not before.is_plain or working != dtype
        self._in_units = prepares and working == torch.float16
        self.prepare = self._preparing() if prepares else None
        self.finish = self._finishing() if self._in_units or self._splits > 1 or not after.is_plain else None
        self._new_units = _maker(device, torch.float32, self._tokens)
        self._new_inputs = _maker(device, working, *leading, before.padded)
        self._new_matrix = _maker(device, working, matrix.outputs.padded, matrix.inputs.padded)
        self._new_parts = _maker(device, torch.float32, self._splits, self._tokens, after.padded)
        self._new_outputs = _maker(device, dtype, *leading, after.real)

    def __call__(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        codes, *others = _in_words(*self._for_multiply(tensors))
        units = self._new_units() if self._in_units else codes
        if self.prepare:
            self.prepare(x, x := self._new_inputs(), units, *self._for_prepare(tensors))
        if self._unpacks:
            self.multiply(matrix := self._new_matrix(), codes, *others)
            y = (x @ (matrix if self._backward else matrix.T)).contiguous()
        else:
            self.multiply(x, y := self._new_parts() if self.finish else self._new_outputs(), codes, *others)
        if self.finish:
            self.finish(y, y := self._new_outputs(), units, *self._for_finish(tensors))
        return y

    def _tiling(self, tile: Tile) -> tuple[int, int, tuple[int, int]]:
        """The strips, the steps along one, and the matrix's sides."""
        height, length = self._matrix.outputs.padded, self._matrix.inputs.padded
        return -(-height // tile.high), -(-length // tile.wide), (height, length)

    def _for_one(self) -> Launch:
        high, wide, warps = tile = TILES["one"]
        strips, steps, sides = self._tiling(tile)
        return Launch(for_one, (strips,), steps, *sides, self._matrix.code(wide), high, wide, warps=warps)

    def _for_few(self, matrix_units: bool) -> Launch:
        matrix, tokens = self._matrix, self._tokens
        if matrix_units:
            tile, together = matrix.few, min(FEW_TOKENS, max(16, power_from(tokens)))
        else:
            tile, together = (TILES["alone"], 1) if tokens <= 4 else (TILES["together"], 16)
        (strips, total, sides), (high, wide, warps), batches = self._tiling(tile), tile, -(-tokens // together)
        steps, self._splits = _split(total, _PROGRAMS // (strips * batches))
        settings = tokens, steps, *sides, matrix.words, matrix.code(wide), matrix.decode, high, wide, together
        return Launch(for_few, (batches, strips, self._splits), *settings, warps=warps)

    def _unpacking(self) -> Launch:
        high, wide, warps = tile = TILES["unpacking"]
        (strips, steps, sides), matrix = self._tiling(tile), self._matrix
        settings = *sides, matrix.words, matrix.code(wide), matrix.decode, high, wide
        return Launch(unpack, (strips, steps), *settings, warps=warps)

    def _preparing(self) -> Launch:
        side = self._before
        wide, warps = _whole(side.padded) if self._in_units else (self._channels, 4)
        return Launch(prepare, (self._tokens, -(-side.padded // wide)), *side.settings(), wide, warps=warps)

    def _finishing(self) -> Launch:
        side, most = self._after, _SPLITS if self._splits > 1 else 1
        settings = self._tokens, self._splits, most, self._in_units, *side.settings(), self._channels
        return Launch(finish, (self._tokens, -(-side.padded // self._channels)), *settings)


class CodesProduct:
    """The two launches for a grid whose codes go to the matrix units as they are."""

    def __init__(
        self, matrix: Matrix, names: list[str], leading: tuple[int, ...], dtype: torch.dtype, device: torch.device
    ) -> None:
        (bits, group, _), side, height, tokens = matrix.code(8), matrix.inputs, matrix.outputs.real, math.prod(leading)
        parts, together = 8 // (bits & -bits), min(FEW_TOKENS, max(8, power_from(tokens)))
        high, wide, warps = TILES["codes" if together * parts <= 32 else "codes together"]
        run = math.gcd(self.common_run(matrix), wide // parts)
        while _STAGES * parts * run * (high * bits // 8 + 2 * together) > _SHARED:
            run, together = (run // 2, together) if run > 32 else (run, together // 2)
        runs, strips, batches = side.real // parts // run, -(-height // high), -(-tokens // together)
        programs = _PROGRAMS // 2 if together * parts > 64 else _PROGRAMS  # of those, a card holds fewer at once
        (steps, splits), (wide, for_all) = _split(runs, programs // (strips * batches)), _whole(side.real)
        settings = batches * together, side.real, bool(side.scales), side.group, run, _PROGRAMS, wide
        self._arrange = Launch(arrange, (tokens,), *settings, warps=for_all)
        sizes = tokens, steps, runs, height, bits, group, run, _PROGRAMS, high, together, power_from(splits)
        self._multiply = Launch(by_codes, (batches, strips, splits), *sizes, _STAGES, warps=warps, stages=_STAGES)
        named = side.tensors(matrix.tensors[0]), matrix.tensors
        self._for_arrange, self._for_multiply = (itemgetter(*map(names.index, some)) for some in named)
        numbers = (
            _PROGRAMS + batches * together * (1 + side.real // run) + (splits * tokens * height if splits > 1 else 0)
        )
        self._new_work = _maker(device, torch.float32, numbers)
        self._new_inputs = _maker(device, torch.float16, tokens, side.real)
        self._new_outputs = _maker(device, dtype, *leading, height)

    @staticmethod
    def common_run(matrix: Matrix) -> int:
        """So many adjacent columns share a scale in every part of a row. It serves grids that have 32 or more."""
        if matrix.decode is not packed_tile or matrix.inputs.real % 8:
            return 0
        bits, group, _ = matrix.code(8)
        return math.gcd(matrix.inputs.real * (bits & -bits) // 8, group, 64)

    def __call__(self, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        self._arrange(x, x := self._new_inputs(), work := self._new_work(), *self._for_arrange(tensors))
        self._multiply(x, y := self._new_outputs(), work, *_in_words(*self._for_multiply(tensors)))
        return y


def _maker(device: torch.device, dtype: torch.dtype, *shape: int) -> Callable[[], Tensor]:
    return functools.partial(torch.empty, shape, dtype=dtype, device=device)


def _in_words(codes: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
    return codes.clone() if codes.data_ptr() & 3 else codes, *others


def _split(total: int, wanted: int) -> tuple[int, int]:
    """A program's steps and a row's splits, for a row of `total` steps."""
    steps = -(-total // max(1, min(_SPLITS, wanted)))
    return steps, -(-total // steps)


def _whole(channels: int) -> tuple[int, int]:
    """The width and the warps of a program that holds all of a token's channels."""
    wide = max(_CHANNELS, power_from(channels))
    return wide, min(32, max(4, wide // 512))


def has_matrix_units(device: torch.device) -> bool:
    """That Triton uses. Off a GPU it is the interpreter, which takes any tile."""
    return device.type != "cuda" or torch.cuda.get_device_capability(device)[0] >= 8


@functools.lru_cache(maxsize=4096)
def planned(
    layout: CodedLayout, shape: torch.Size, dtype: torch.dtype, device: torch.device, backward: bool
) -> tuple[list[MatrixProduct | CodesProduct], list[Any]]:
    """For inputs of a shape. No products if plain torch is to do it; and what the layer's tensors must be."""
    if shape[-1] != layout.key[not backward]:
        raise ValueError(f"Expected inputs of {layout.key[not backward]} channels; got {shape}.")
    shapes, matrices = layout.shapes(), [_MATRICES[layout.name](layout, name) for name in layout.sizes]
    widest = max(max(matrix.inputs.padded, matrix.outputs.padded * backward) for matrix in matrices)
    largest = max(matrix.inputs.padded * matrix.outputs.padded for matrix in matrices)
    served = shape.numel() and widest <= _NORMED and not (backward and largest > _UNPACKED)
    matrices = (matrices[::-1] if backward else matrices) if served else []
    given, narrow = ([*shapes], shape[:-1], dtype, device), dtype.itemsize == 2 and has_matrix_units(device)
    products = [
        CodesProduct(one, *given)
        if narrow and CodesProduct.common_run(one) >= 32 and not (backward or one.is_unpacked_for(shape[:-1].numel()))
        else MatrixProduct(one, *given, backward)
        for one in matrices
    ]
    return products, [(*described, device, True) for described in shapes.values()]


def product(layout: CodedLayout, x: Tensor, ordered: Sequence[Tensor], backward: bool = False) -> Tensor:
    """x @ W.T, or x @ W if it goes `backward`. The tensors are `ordered` as in the layout's `shapes`."""
    products, expected = planned(layout, x.shape, x.dtype, x.device, backward)
    if [(tensor.shape, tensor.dtype, tensor.device, tensor.is_contiguous()) for tensor in ordered] != expected:
        place = layout.checked(ordered, x.device.type)["weight"].device
        raise ValueError(f"Expected inputs on {place}; got them on {x.device}.")
    if not products:
        return layout.by_torch(x, ordered, backward)
    for one in products:
        x = one(x.contiguous(), ordered)
    return x
