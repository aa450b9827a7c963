"""Triton kernels for any layout that can decode a tile of its matrix from the file's own tensors.

A layout's `TILE` gives the weights [HIGH, WIDE] of one strip and step, with their rows and columns. Those need not be
adjacent, and lie beyond the matrix where there is no weight. Sides are given at run time, so that a kernel is compiled
once for the layers of one width in bits.
"""

from __future__ import annotations

from .kernel_launch_zssvd import jit, tl


@jit
def scales_of(stored: tl.tensor, grid: tl.tensor) -> tl.tensor:
    start, stride = tl.load(grid).to(tl.float32) / 1048576, tl.load(grid + 1).to(tl.float32) / 1048576
    return tl.exp2(stored.to(tl.float32) * stride + start)


@jit
def in_a_register(NUMBER: tl.constexpr, words: tl.tensor) -> tl.tensor:
    """The NUMBER, as `words` is below 256. One instruction does two logical operations if it has only one constant."""
    return (NUMBER + (words >> 8)).to(tl.uint32)


@jit
def interleaved(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tl.tensor:
    return tl.join(tl.join(a, c), tl.join(b, d))


@jit
def for_few(
    x: tl.tensor, y: tl.tensor, codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    tokens: tl.tensor, steps: tl.tensor, height: tl.tensor, length: tl.tensor, words: tl.tensor,
    CODE: tl.constexpr, TILE: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr, TOKENS: tl.constexpr,
) -> None:  # fmt: skip
    """Each tile is decoded once, for the matrix units. A program takes so many `steps` of a strip, and has its own
    part of y [splits, tokens, height]."""
    strip, split = tl.program_id(1), tl.program_id(2)
    some = tl.program_id(0).to(tl.int64) * TOKENS + tl.arange(0, TOKENS)[None, :]
    total, rows = tl.zeros((HIGH, TOKENS), tl.float32), tl.zeros((HIGH,), tl.int32)
    starts = x + tl.minimum(some, tokens - 1) * length
    for step in range(split * steps, (split + 1) * steps):
        tile, rows, columns, inside = TILE(
            codes, scales, grid, zeros, strip, step, height, length, words, CODE, HIGH, WIDE, x.dtype.element_ty
        )
        inputs = tl.load(starts + columns[:, None], inside[:, None], 0)
        if TOKENS == 1:
            total += tl.sum(tile.to(tl.float32) * tl.trans(inputs).to(tl.float32), 1, True)
        else:
            total = tl.dot(tile, inputs, total, input_precision="ieee")
    places = (split * tokens + some) * height + rows[:, None]
    tl.store(y + places, total.to(y.dtype.element_ty), (some < tokens) & (rows < height)[:, None])


@jit
def unpack(
    matrix: tl.tensor, codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    height: tl.tensor, length: tl.tensor, words: tl.tensor,
    CODE: tl.constexpr, TILE: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    strip, step = tl.program_id(0), tl.program_id(1)
    tile, rows, columns, inside = TILE(
        codes, scales, grid, zeros, strip, step, height, length, words, CODE, HIGH, WIDE, matrix.dtype.element_ty
    )
    places = rows.to(tl.int64)[:, None] * length + columns[None, :]
    tl.store(matrix + places, tile, (rows < height)[:, None] & inside[None, :])


@jit
def _rotated(x: tl.tensor, GROUP: tl.constexpr, WIDE: tl.constexpr) -> tl.tensor:
    """Each group times Sylvester's matrix, by butterflies. A pair's difference is its sum less twice the second."""
    for power in tl.static_range(7):
        if 1 << power < GROUP:
            pairs = tl.reshape(x, (WIDE >> power + 1, 2, 1 << power))
            x = tl.reshape(tl.sum(pairs, 1, True) - (2.0 * tl.arange(0, 2))[None, :, None] * pairs, (WIDE,))
    return x * GROUP**-0.5


@jit
def _factors(
    stored: tl.tensor, grid: tl.tensor, channels: tl.tensor, count: tl.tensor, SCALED: tl.constexpr,
    LOW_SIGNS: tl.constexpr, HIGH_SIGNS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """Each channel's scale and sign."""
    signs = 1 - 2 * (tl.where(channels % 64 < 32, LOW_SIGNS, HIGH_SIGNS) >> channels % 32 & 1).to(tl.float32)
    return signs * scales_of(tl.load(stored + channels, channels < count, 0), grid) if SCALED else signs


@jit
def prepared(
    x: tl.tensor, stored: tl.tensor, grid: tl.tensor, channels: tl.tensor, count: tl.tensor, SCALED: tl.constexpr,
    GROUP: tl.constexpr, LOW_SIGNS: tl.constexpr, HIGH_SIGNS: tl.constexpr, WIDE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    values = tl.load(x + channels, channels < count, 0).to(tl.float32)
    return _rotated(values * _factors(stored, grid, channels, count, SCALED, LOW_SIGNS, HIGH_SIGNS), GROUP, WIDE)


@jit
def prepare(
    x: tl.tensor, out: tl.tensor, units: tl.tensor, stored: tl.tensor, grid: tl.tensor,
    count: tl.tensor, padded: tl.tensor, SCALED: tl.constexpr, GROUP: tl.constexpr,
    LOW_SIGNS: tl.constexpr, HIGH_SIGNS: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """A token's `count` channels into the `padded` ones of the codes. In float16 they are in `units` of the largest,
    so that neither they nor their products overflow, and WIDE must then span them all."""
    token, channels = tl.program_id(0).to(tl.int64), tl.program_id(1) * WIDE + tl.arange(0, WIDE)
    values = prepared(x + token * count, stored, grid, channels, count, SCALED, GROUP, LOW_SIGNS, HIGH_SIGNS, WIDE)
    if out.dtype.element_ty == tl.float16:
        unit = tl.maximum(tl.max(tl.abs(values)), 1e-30)
        tl.store(units + token, unit)
        values *= 1 / unit
    tl.store(out + token * padded + channels, values.to(out.dtype.element_ty), channels < padded)


@jit
def finish(
    y: tl.tensor, out: tl.tensor, units: tl.tensor, stored: tl.tensor, grid: tl.tensor,
    tokens: tl.tensor, splits: tl.tensor, MOST: tl.constexpr, IN_UNITS: tl.constexpr,
    count: tl.tensor, padded: tl.tensor, SCALED: tl.constexpr, GROUP: tl.constexpr,
    LOW_SIGNS: tl.constexpr, HIGH_SIGNS: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """The transpose of `prepare`, for the sum of y [splits, tokens, padded]. Its order is fixed, unlike an atomic's."""
    token, channels = tl.program_id(0).to(tl.int64), tl.program_id(1) * WIDE + tl.arange(0, WIDE)
    values = tl.zeros((WIDE,), tl.float32)
    for split in tl.static_range(MOST):
        places = y + (split * tokens + token) * padded + channels
        values += tl.load(places, (channels < padded) & (split < splits), 0).to(tl.float32)
    values = _rotated(values, GROUP, WIDE) * _factors(stored, grid, channels, count, SCALED, LOW_SIGNS, HIGH_SIGNS)
    if IN_UNITS:
        values *= tl.load(units + token)
    tl.store(out + token * count + channels, values.to(out.dtype.element_ty), channels < count)
