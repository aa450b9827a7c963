"""Decoding the layout `packed` in Triton.

A byte holds codes that lie whole eighths of a row apart, and likewise for the zero points of a column. So a tile takes
the same stretch of every eighth, both ways, and needs all the bits that it loads. `CODE` is the bits, the group, and
the run: so many adjacent columns share a scale wherever they lie in an eighth.
"""

from __future__ import annotations

from .kernel_launch_zssvd import jit, tl
from .kernel_triton_zssvd import in_a_register, interleaved, scales_of


@jit
def _stretch(number: tl.tensor, COUNT: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """Of COUNT entries, each one's eighth and its place in that."""
    entries = tl.arange(0, COUNT)
    return entries // (COUNT // 8), number * (COUNT // 8) + entries % (COUNT // 8)


@jit
def planes_at(places: tl.tensor, eighths: tl.tensor, size: tl.tensor, BITS: tl.constexpr) -> tl.tuple:
    """The entries of each plane, the widest first. An eighth has `size` of them."""
    planes: tl.tuple = ()
    for power in tl.static_range(4):
        if BITS & (8 >> power):
            planes += (tl.load(places + ((BITS & -(16 >> power)) + eighths % (8 >> power)) * size),)
    return planes


@jit
def _joined(planes: tl.tuple, eighths: tl.tensor, BITS: tl.constexpr, ONES: tl.constexpr) -> tl.tensor:
    """Codes from their planes. ONES marks the bytes of an entry."""
    codes = 0
    for power in tl.static_range(4):
        if BITS & (8 >> power):
            entries = planes[(BITS >> 4 - power) - (BITS >> 5 - power)].to(tl.uint32)  # after so many wider ones
            entries >>= (eighths & -(8 >> power)).to(tl.uint32)
            codes |= (entries & ONES * ((1 << (8 >> power)) - 1)) << (BITS & -(16 >> power))
    return codes


@jit
def zero_points(planes: tl.tuple, eighths: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    return _joined(planes, eighths, BITS, 1).to(tl.float32) * 0.5 + ((1 << BITS) * 0.25 - 0.5)


@jit
def _decoded(
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor, strip: tl.tensor, step: tl.tensor,
    height: tl.tensor, length: tl.tensor, CODE: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """uint32 codes [HIGH, runs, words], four to a word if a run has so many; their scales and zero points
    [HIGH, runs]; and the tile's rows, its columns, and which of those exist."""
    BITS: tl.constexpr = CODE[0]
    GROUP: tl.constexpr = CODE[1]
    RUN: tl.constexpr = CODE[2]
    WORD: tl.constexpr = 4 if RUN >= 4 else 1
    tall, runs = (height + 7) // 8, (length + 7) // 8 // RUN
    row_eighths, down = _stretch(strip, HIGH)
    rows = tl.where(down < tall, row_eighths * tall + down, height)
    down, read = tl.minimum(down, tall - 1), tl.minimum(rows, height - 1)  # what lies beyond is read, and not used
    eighths, across = _stretch(step, WIDE // RUN)
    across = tl.minimum(across, runs - 1)

    if WORD == 4:
        codes = codes.to(tl.pointer_type(tl.uint32))
    places = (read * (runs * BITS))[:, None, None] + across[None, :, None]
    places = codes + places.to(tl.int64) * (RUN // WORD) + tl.arange(0, RUN // WORD)[None, None, :]
    planes = planes_at(places, eighths[None, :, None], runs * (RUN // WORD), BITS)
    found = _joined(planes, eighths[None, :, None], BITS, 0x01010101 if WORD == 4 else 1)

    count = (length + GROUP - 1) // GROUP
    groups = tl.minimum((eighths * runs + across) // (GROUP // RUN), count - 1)[None, :]
    scale = scales_of(tl.load(scales + (read[:, None] * count + groups)), grid)
    places = zeros + (groups * (tall * BITS) + down[:, None])
    zero = zero_points(planes_at(places, row_eighths[:, None], tall, BITS), row_eighths[:, None], BITS)

    eighths, across = _stretch(step, WIDE)
    columns = eighths * (runs * RUN) + across
    return found, scale, zero, rows, columns, (across < runs * RUN) & (columns < length)


@jit
def _bytes(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> tl.tensor:
    """Interleaved along the last of three dimensions."""
    return tl.reshape(interleaved(a, b, c, d), (a.shape[0], a.shape[1], 4 * a.shape[2]))


@jit
def packed_tile(
    codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor, strip: tl.tensor, step: tl.tensor,
    height: tl.tensor, length: tl.tensor, words: tl.tensor, CODE: tl.constexpr, HIGH: tl.constexpr,
    WIDE: tl.constexpr, DTYPE: tl.constexpr,
) -> tuple[tl.tensor, ...]:  # fmt: skip
    """A code at the top of the digits of 1.0 is the float 1 + code / levels, which needs no conversion."""
    found, scale, zero, rows, columns, inside = _decoded(
        codes, scales, grid, zeros, strip, step, height, length, CODE, HIGH, WIDE
    )
    LEVELS: tl.constexpr = 1 << CODE[0]
    digits = (_bytes(found, found >> 8, found >> 16, found >> 24) if CODE[2] >= 4 else found) & LEVELS - 1
    levels = (digits << 23 - CODE[0] | in_a_register(0x3F800000, words)).to(tl.float32, bitcast=True)
    tile = levels * (LEVELS * scale)[:, :, None] - ((LEVELS + zero) * scale)[:, :, None]
    return tl.reshape(tile.to(DTYPE), (HIGH, WIDE)), rows, columns, inside


@jit
def for_one(
    x: tl.tensor, y: tl.tensor, codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    steps: tl.tensor, height: tl.tensor, length: tl.tensor, CODE: tl.constexpr, HIGH: tl.constexpr, WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """One token, at a mask and a multiplication for each weight; a run must be whole words.

    The bits of a number below 2^24 are the float 2^-149 times that number, so a code is multiplied where it lies in its
    word. The inputs make up for its place, and bring the products to 2^-69 of the true ones, well within float32.
    """
    RUN: tl.constexpr = CODE[2]
    total, rows = tl.zeros((HIGH, WIDE // RUN), tl.float32), tl.zeros((HIGH,), tl.int32)
    place = tl.arange(0, RUN)[None, :] % 4
    lifts = tl.where(place == 1, 2.0**72, tl.where(place == 2, 2.0**64, 2.0**80))
    for step in range(steps):
        found, scale, zero, rows, columns, inside = _decoded(
            codes, scales, grid, zeros, tl.program_id(0), step, height, length, CODE, HIGH, WIDE
        )
        inputs = tl.reshape(tl.load(x + columns, inside, 0), (WIDE // RUN, RUN)).to(tl.float32)
        levels = _bytes(found & 0xFF, found & 0xFF00, found & 0xFF0000, found >> 24).to(tl.float32, bitcast=True)
        sums = tl.sum(levels * (inputs * lifts)[None, :, :], 2)
        total += (sums - zero * (tl.sum(inputs, 1) * 2.0**-69)[None, :]) * scale
    tl.store(y + rows, (tl.sum(total, 1) * 2.0**69).to(y.dtype.element_ty), rows < height)
