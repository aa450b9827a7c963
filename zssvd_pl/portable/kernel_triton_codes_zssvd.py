"""A grid's product in Triton, with its codes as they are on the matrix units.

Two codes that are masked out of a word are two subnormal float16 numbers, so no weight is ever computed. Scales and
zero points are applied to the sums over each RUN of columns. Triton keeps an operand in registers, and fetches its
words ahead, only if it is made of loads and constants alone.

The narrowest plane of a row folds it into PARTS, each of so many `runs`. A step takes one run of every part. `work`
has, in float32: COUNTERS for the strips; each token's unit, and its sum over each run, with `slots` for whole batches
of tokens; and the splits' totals.
"""

from __future__ import annotations

from .kernel_launch_zssvd import jit, tl
from .kernel_triton_packed_zssvd import planes_at, zero_points
from .kernel_triton_zssvd import prepared, scales_of


@jit
def arrange(
    x: tl.tensor, out: tl.tensor, work: tl.tensor, stored: tl.tensor, grid: tl.tensor, slots: tl.tensor,
    length: tl.tensor, SCALED: tl.constexpr, GROUP: tl.constexpr, RUN: tl.constexpr, COUNTERS: tl.constexpr,
    WIDE: tl.constexpr,
) -> None:  # fmt: skip
    """A token's inputs in units of their largest. The even columns of a run come first, as a word's pairs have them."""
    token, channels = tl.program_id(0).to(tl.int64), tl.arange(0, WIDE)
    values = prepared(x + token * length, stored, grid, channels, length, SCALED, GROUP, 0, 0, WIDE)
    unit = tl.maximum(tl.max(tl.abs(values)), 1e-30)
    values, runs = tl.reshape((values * (1 / unit)).to(tl.float16), (WIDE // RUN, RUN)), tl.arange(0, WIDE // RUN)
    places, inside = out + token * length + runs[:, None] * RUN + tl.arange(0, RUN // 2)[None, :], runs < length // RUN
    even, odd = tl.split(tl.reshape(values, (WIDE // RUN, RUN // 2, 2)))
    tl.store(places, even, inside[:, None])
    tl.store(places + RUN // 2, odd, inside[:, None])
    tl.store(work + tl.arange(0, COUNTERS), 0.0, token == 0)
    tl.store(work + COUNTERS + token, unit)
    tl.store(work + COUNTERS + (1 + runs) * slots + token, tl.sum(values.to(tl.float32), 1), inside)


@jit
def _operand(
    words: tl.tensor, size: tl.tensor, PART: tl.constexpr, ODD: tl.constexpr, AT: tl.constexpr, BITS: tl.constexpr
) -> tl.tensor:
    """The even or the odd codes of a run, times 2^(AT - 24). A part has `size` words."""
    NARROWEST: tl.constexpr = BITS & -BITS
    pairs: tl.tensor = 0
    for power in tl.static_range(4):
        if BITS & (8 >> power):
            found = tl.load(words + ((BITS & -(16 >> power)) + PART * NARROWEST % (8 >> power)) // NARROWEST * size)
            if 8 * ODD + (PART * NARROWEST & -(8 >> power)) >= AT + (BITS & -(16 >> power)):
                found >>= 8 * ODD + (PART * NARROWEST & -(8 >> power)) - AT - (BITS & -(16 >> power))
            else:
                found <<= AT + (BITS & -(16 >> power)) - 8 * ODD - (PART * NARROWEST & -(8 >> power))
            pairs |= found & 0x10001 * ((1 << (8 >> power)) - 1) << AT + (BITS & -(16 >> power))
    halves = tl.join(pairs.to(tl.uint16), (pairs >> 16).to(tl.uint16))
    return tl.reshape(halves, (words.shape[0], 2 * words.shape[1])).to(tl.float16, bitcast=True)


@jit
def _grid_of(
    scales: tl.tensor, zeros: tl.tensor, rows: tl.tensor, run: tl.tensor, runs: tl.tensor, tall: tl.tensor,
    BITS: tl.constexpr, RUNS: tl.constexpr,
) -> tuple[tl.tensor, tl.tuple]:  # fmt: skip
    """The bytes of the scales and zero points for one of a row's `runs`, of which a group has RUNS."""
    group = tl.minimum(run, runs - 1) // RUNS
    planes = planes_at(zeros + group * (tall * BITS) + rows % tall, rows // tall, tall, BITS)
    return tl.load(scales + group + rows * ((runs + RUNS - 1) // RUNS)), planes


@jit
def by_codes(
    x: tl.tensor, y: tl.tensor, work: tl.tensor, codes: tl.tensor, scales: tl.tensor, grid: tl.tensor, zeros: tl.tensor,
    tokens: tl.tensor, steps: tl.tensor, runs: tl.tensor, height: tl.tensor, BITS: tl.constexpr, GROUP: tl.constexpr,
    RUN: tl.constexpr, COUNTERS: tl.constexpr, HIGH: tl.constexpr, TOKENS: tl.constexpr, MOST: tl.constexpr,
    STAGES: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes so many `steps` of a strip. The last to finish adds up the splits, in a fixed order."""
    PARTS: tl.constexpr = 8 // (BITS & -BITS)
    WIDEST: tl.constexpr = 8 if BITS == 8 else 4 if BITS >= 4 else 2
    strip, split, splits = tl.program_id(1), tl.program_id(2), tl.num_programs(2)
    rows, some = strip * HIGH + tl.arange(0, HIGH), tl.program_id(0).to(tl.int64) * TOKENS + tl.arange(0, TOKENS)
    read, taken = tl.minimum(rows, height - 1), tl.minimum(some, tokens - 1)  # what lies beyond is read, and not used
    size, first, tall = runs * (RUN // 4), split * steps, (height + 7) // 8
    words = codes.to(tl.pointer_type(tl.uint32)) + read.to(tl.int64)[:, None] * (size * (BITS * PARTS // 8))
    words += tl.arange(0, RUN // 4)[None, :]
    inputs, units = x + taken[None, :] * (runs * PARTS * RUN) + tl.arange(0, RUN // 2)[:, None], work + COUNTERS + some
    total, slots = tl.zeros((HIGH, TOKENS), tl.float32), tl.num_programs(0) * TOKENS
    ahead: tl.tuple = ()  # Triton does not fetch single bytes ahead by itself
    for part in tl.static_range(2):
        run = first + part // PARTS + part % PARTS * runs
        ahead += (_grid_of(scales, zeros, read, run, runs * PARTS, tall, BITS, GROUP // RUN),)
    for step in tl.range(first, tl.minimum(first + steps, runs), num_stages=STAGES):
        for part in tl.static_range(PARTS):
            scale, zero = scales_of(ahead[0][0], grid), zero_points(ahead[0][1], read // tall, BITS)
            run = step + (part + 2) // PARTS + (part + 2) % PARTS * runs
            ahead = ahead[1], _grid_of(scales, zeros, read, run, runs * PARTS, tall, BITS, GROUP // RUN)
            run, sums = step + part * runs, tl.zeros((HIGH, TOKENS), tl.float32)
            for odd in tl.static_range(2):
                operand = _operand(words + step * (RUN // 4), size, part, odd, part * 8 // PARTS & -WIDEST, BITS)
                sums = tl.dot(operand, tl.load(inputs + (2 * run + odd) * (RUN // 2)), sums)
            total += sums * (scale * (1 << 24 - (part * 8 // PARTS & -WIDEST)))[:, None]
            total -= (scale * zero)[:, None] * tl.load(units + (1 + run) * slots)[None, :]

    places, inside = some[None, :] * height + rows[:, None], (some < tokens)[None, :] & (rows < height)[:, None]
    is_last = True
    if MOST > 1:
        totals = work + COUNTERS + (1 + runs * PARTS) * slots + places
        tl.store(totals + split * tokens * height, total, inside)
        tl.debug_barrier()
        counter = work.to(tl.pointer_type(tl.int32)) + tl.program_id(0) * tl.num_programs(1) + strip
        is_last = tl.atomic_add(counter, 1) == splits - 1
        if is_last:
            total = tl.zeros((HIGH, TOKENS), tl.float32)
            for other in tl.static_range(MOST):
                total += tl.load(totals + other * tokens * height, inside & (other < splits), 0, cache_modifier=".cg")
    if is_last:
        tl.store(y + places, (total * tl.load(units)[None, :]).to(y.dtype.element_ty), inside)
