"""Viterbi's search on a GPU: a program for each sequence, with all states in its registers. Its speed is unmeasured."""

from __future__ import annotations

import torch
from torch import Tensor

from zssvd_pl.portable.kernel_triton_zssvd import jit, tl

_HISTORY_BYTES = 2**28


@jit
def _step(costs: tl.tensor, choices: tl.tensor, STATES: tl.constexpr, STRIDE: tl.constexpr) -> tl.tensor:
    """Store each shared part's best choice, and give its cost for each state of the weight before."""
    least, choice = tl.min(tl.reshape(costs, (1 << STRIDE, STATES >> STRIDE)), 0, return_indices=True)
    tl.store(choices + tl.arange(0, STATES >> STRIDE), choice.to(tl.uint8))
    return tl.reshape(tl.broadcast_to(least[:, None], (STATES >> STRIDE, 1 << STRIDE)), (STATES,))


@jit
def search(
    targets: tl.tensor, levels: tl.tensor, overlaps: tl.tensor, history: tl.tensor, found: tl.tensor,
    sixteenths: tl.tensor, LENGTH: tl.constexpr, STATES: tl.constexpr, LEAST: tl.constexpr, FREE: tl.constexpr,
) -> None:  # fmt: skip
    """A stride is LEAST bits, or one more."""
    number, states = tl.program_id(0).to(tl.int64), tl.arange(0, STATES)
    state_levels, choices = tl.load(levels + states), history + number * LENGTH * (STATES >> LEAST)
    last = LENGTH * sixteenths // 16 - (LENGTH - 1) * sixteenths // 16
    part, ahead = tl.load(overlaps + number), tl.zeros((STATES,), tl.float32)
    if not FREE:
        ahead = tl.where(states >> last == part, ahead, float("inf"))
    for back in range(LENGTH):
        t, before = LENGTH - 1 - back, (2 * LENGTH - 2 - back) % LENGTH
        miss = state_levels - tl.load(targets + number * LENGTH + t)
        if (before + 1) * sixteenths // 16 - before * sixteenths // 16 == LEAST:
            ahead = _step(miss * miss + ahead, choices + t * (STATES >> LEAST), STATES, LEAST)
        else:
            ahead = _step(miss * miss + ahead, choices + t * (STATES >> LEAST), STATES, LEAST + 1)
    if FREE:
        part = tl.argmin(ahead, 0).to(tl.int32) >> last
    tl.debug_barrier()  # other threads have stored the choices
    for place in range(LENGTH):
        state = part + tl.load(choices + place * (STATES >> LEAST) + part).to(tl.int32) * (STATES >> last)
        tl.store(found + number * LENGTH + place, state)
        last = (place + 1) * sixteenths // 16 - place * sixteenths // 16
        part = state >> last


def by_triton(targets: Tensor, levels: Tensor, sixteenths: int, overlaps: Tensor | None) -> Tensor:
    (count, length), states, least = targets.shape, len(levels), sixteenths // 16
    most, free = min(count, max(1, _HISTORY_BYTES // (length * (states >> least)))), overlaps is None
    history = targets.new_empty(most, length, states >> least, dtype=torch.uint8)
    found, targets = targets.new_empty(count, length, dtype=torch.int32), targets.float().contiguous()
    overlaps = found.new_zeros(count) if overlaps is None else overlaps.int()
    with torch.cuda.device(targets.device if targets.is_cuda else -1):
        for some, ends, out in zip(targets.split(most), overlaps.split(most), found.split(most), strict=True):
            warps = min(16, max(4, states // 1024))
            search[(len(some),)](
                some, levels, ends, history, out, sixteenths, length, states, least, free, num_warps=warps
            )
    return found
