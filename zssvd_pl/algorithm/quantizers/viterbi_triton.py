"""Viterbi's search on a GPU: a program for each sequence, with all states in its registers.

A thread has all the states that end in its parts, so only their least costs pass between threads. A cost's last bits
give way to the choice that it stands for, and a plain minimum finds both.
"""

from __future__ import annotations

import torch
from torch import Tensor

from zssvd_pl.portable.kernel_launch_zssvd import Launch, jit, power_from, tl
from zssvd_pl.portable.kernel_triton_zssvd import in_a_register

_HISTORY_BYTES = 2**28
_IN_REGISTERS, _CHUNK = 2**13, 2**11  # states, and the parts that a wide search takes at once


@jit
def search(
    targets: tl.tensor, levels: tl.tensor, overlaps: tl.tensor, history: tl.tensor, found: tl.tensor,
    steps: tl.tensor, words: tl.tensor, STATES: tl.constexpr, LEAST: tl.constexpr, FREE: tl.constexpr,
) -> None:  # fmt: skip
    """For so many `steps`, at `words` sixteenths of a bit. A stride is LEAST bits, or one more."""
    PARTS: tl.constexpr = STATES >> LEAST
    number, states = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    parts = tl.max_contiguous(tl.arange(0, PARTS), 1)  # or wide loads and stores would decide which thread has which
    state_levels = tl.load(levels + tl.max_contiguous(states, 1))
    choices, last = history + number * steps * PARTS, steps * words // 16 - (steps - 1) * words // 16
    part, ahead, mask = 0, tl.zeros((STATES,), tl.float32), ~in_a_register((2 << LEAST) - 1, words).to(tl.int32)
    if not FREE:
        part = tl.load(overlaps + number)
        ahead = tl.where(states >> last == part, ahead, 1e30)
    for back in range(steps):
        t = steps - 1 - back
        stride = tl.where(t > 0, t * words // 16 - (t - 1) * words // 16, last)
        miss = state_levels - tl.load(targets + number * steps + t)
        marked = (miss * miss + ahead).to(tl.int32, bitcast=True) & mask | states // (PARTS // 2)
        halves = tl.min(tl.reshape(marked.to(tl.float32, bitcast=True), (1 << LEAST, 2, PARTS // 2)), 0)
        least = tl.reshape(tl.where(stride == LEAST, halves, tl.min(halves, 0, keep_dims=True)), (PARTS,))
        tl.store(choices + t * PARTS + parts, (least.to(tl.int32, bitcast=True) & ~mask).to(tl.uint8))
        least = tl.gather(least, tl.arange(0, PARTS) >> stride - LEAST, 0)
        ahead = tl.gather(least, states >> LEAST, 0)  # constant places cost no arithmetic
    if FREE:
        part = tl.min(tl.where(ahead == tl.min(ahead), states, STATES - 1)) >> last
    tl.debug_barrier()  # other threads have stored the choices
    for place in range(steps):
        state = tl.load(choices + place * PARTS + part).to(tl.int32) * (PARTS // 2) | part
        tl.store(found + number * steps + place, state)
        part = state >> (place + 1) * words // 16 - place * words // 16


@jit
def wide_search(
    targets: tl.tensor, levels: tl.tensor, overlaps: tl.tensor, history: tl.tensor, found: tl.tensor, costs: tl.tensor,
    steps: tl.tensor, PARTS: tl.constexpr, BITS: tl.constexpr, IN_A_BYTE: tl.constexpr, CHUNK: tl.constexpr,
    FREE: tl.constexpr,
) -> None:  # fmt: skip
    """For more states than registers hold, at a whole rate. Two rows of `costs` take turns, and stay in the cache."""
    WIDTH: tl.constexpr = 8 // IN_A_BYTE
    BYTES: tl.constexpr = PARTS // IN_A_BYTE
    number, places, mask = tl.program_id(0).to(tl.int64), tl.arange(0, CHUNK), (1 << BITS) - 1
    costs, choices, part = costs + number * 2 * PARTS, history + number * steps * BYTES, 0
    if not FREE:
        part = tl.load(overlaps + number)
    for start in range(0, PARTS, CHUNK):
        tl.store(
            costs + steps % 2 * PARTS + start + places, tl.where(start + places == part, 0.0, 0.0 if FREE else 1e30)
        )
    for back in range(steps):
        tl.debug_barrier()
        t = steps - 1 - back
        target, ahead = tl.load(targets + number * steps + t), costs + (t + 1) % 2 * PARTS
        for start in range(0, PARTS, CHUNK):
            least, later = tl.full((CHUNK,), 2**31 - 1, tl.int32), ahead + (start + places >> BITS)
            for choice in tl.range(1 << BITS, loop_unroll_factor=min(8, 1 << BITS)):
                miss = tl.load(levels + choice * PARTS + start + places) - target
                cost = miss * miss + tl.load(later + (choice * PARTS >> BITS))
                least = tl.minimum(least, cost.to(tl.int32, bitcast=True) & ~mask | choice)
            tl.store(costs + t % 2 * PARTS + start + places, least.to(tl.float32, bitcast=True))
            shifted = tl.reshape((least & mask) << places % IN_A_BYTE * WIDTH, (CHUNK // IN_A_BYTE, IN_A_BYTE))
            some = choices + t * BYTES + start // IN_A_BYTE + tl.arange(0, CHUNK // IN_A_BYTE)
            tl.store(some, tl.sum(shifted, 1).to(tl.uint8))
    tl.debug_barrier()
    if FREE:
        part = tl.argmin(tl.load(costs + tl.arange(0, PARTS)), 0)
    for place in range(steps):
        byte = tl.load(choices + place * BYTES + part // IN_A_BYTE).to(tl.int32)
        state = (byte >> part % IN_A_BYTE * WIDTH & mask) * PARTS | part
        tl.store(found + number * steps + place, state)
        part = state >> BITS


def by_wide_triton(targets: Tensor, levels: Tensor, sixteenths: int, overlaps: Tensor | None) -> Tensor:
    (count, length), bits, free = targets.shape, sixteenths // 16, overlaps is None
    parts, in_a_byte = len(levels) >> bits, 8 // power_from(bits)
    most, chunk = min(count, max(1, _HISTORY_BYTES // (length * parts // in_a_byte))), min(parts, _CHUNK)
    history = targets.new_empty(most, length, parts // in_a_byte, dtype=torch.uint8)
    found, targets = targets.new_empty(count, length, dtype=torch.int32), targets.float().contiguous()
    overlaps, costs = found if overlaps is None else overlaps.int(), targets.new_empty(most, 2, parts)
    for some, ends, out in zip(targets.split(most), overlaps.split(most), found.split(most), strict=True):
        settings = length, parts, bits, in_a_byte, chunk, free
        Launch(wide_search, (len(some),), *settings, warps=max(1, chunk // 128))(
            some, levels, ends, history, out, costs
        )
    return found


def by_triton(targets: Tensor, levels: Tensor, sixteenths: int, overlaps: Tensor | None) -> Tensor:
    (count, length), states, least = targets.shape, len(levels), sixteenths // 16
    if states > _IN_REGISTERS and not sixteenths % 16:
        return by_wide_triton(targets, levels, sixteenths, overlaps)
    most, free = min(count, max(1, _HISTORY_BYTES // (length * (states >> least)))), overlaps is None
    history = targets.new_empty(most, length, states >> least, dtype=torch.uint8)
    found, targets = targets.new_empty(count, length, dtype=torch.int32), targets.float().contiguous()
    overlaps, warps = found if overlaps is None else overlaps.int(), max(1, min(states // 1024, states >> least + 6))
    for some, ends, out in zip(targets.split(most), overlaps.split(most), found.split(most), strict=True):
        launch = Launch(search, (len(some),), length, sixteenths, states, least, free, warps=warps)
        launch(some, levels, ends, history[: len(some)], out)
    return found
