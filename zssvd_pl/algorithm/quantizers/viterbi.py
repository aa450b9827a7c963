"""Viterbi's search for the stream of a bitshift trellis whose levels come nearest to a sequence.

A state is a window of the stream. The next state is its upper bits, with new ones above them. So two adjacent states
share a part, and a circular stream is one whose last state shares that part, the overlap, with its first.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from zssvd_pl.algorithm import kernels
from zssvd_pl.algorithm.quantizers.viterbi_triton import by_triton
from zssvd_pl.portable.codec_streams_zssvd import TILE
from zssvd_pl.portable.kernel_cpu_zssvd import buffers_of, check_status
from zssvd_pl.portable.kernel_fused_zssvd import cpu_library

# targets [sequences, length], levels [states], the rate in sixteenths, and each sequence's overlap or None
Search = Callable[[Tensor, Tensor, int, Tensor | None], Tensor]

_HISTORY_BYTES = 2**27
_REACH = 4 * TILE  # weights on each side of the seam that decide the overlap


def strides_of(sixteenths: int, length: int) -> list[int]:
    """How many bits the window moves on after each weight."""
    return [(t + 1) * sixteenths // TILE - t * sixteenths // TILE for t in range(length)]


def circular_states(targets: Tensor, levels: Tensor, sixteenths: int) -> Tensor:
    """int32 states of circular streams. A free search across the seam picks the overlap, much as in QTIP."""
    search, reach = search_on(targets.device)[0], min(_REACH, targets.shape[1] // 2)
    across = search(torch.cat([targets[:, -reach:], targets[:, :reach]], 1), levels, sixteenths, None)
    overlaps = across[:, reach - 1] >> strides_of(sixteenths, reach)[-1]
    return search(targets.contiguous(), levels, sixteenths, overlaps.contiguous())


def by_torch(targets: Tensor, levels: Tensor, sixteenths: int, overlaps: Tensor | None) -> Tensor:
    """The best states, of all or of those with the given overlap."""
    count, length, states = *targets.shape, len(levels)
    most = max(1, _HISTORY_BYTES // (length * (states >> sixteenths // TILE) + 16 * states))
    if count > most:
        ends = [None] * -(-count // most) if overlaps is None else overlaps.split(most)
        pieces = zip(targets.split(most), ends, strict=True)
        return torch.cat([by_torch(some, levels, sixteenths, overlap) for some, overlap in pieces])
    strides, choices = strides_of(sixteenths, length), []
    least = targets.new_zeros(count, states >> strides[-1])  # the cost from here on, for each shared part
    if overlaps is not None:
        least = torch.full_like(least, torch.inf).scatter_(1, overlaps.long()[:, None], 0)
    for t in reversed(range(length)):
        costs = (levels - targets[:, t, None]).square_().view(count, -1, 1 << strides[t]).add_(least[..., None])
        least, choice = costs.view(count, 1 << strides[t - 1], -1).min(1)
        choices.append(choice.byte())
    part, found = (least.argmin(1) if overlaps is None else overlaps.long())[:, None], []
    for t in range(length):
        found.append(part + choices.pop().gather(1, part).long() * (states >> strides[t - 1]))
        part = found[-1] >> strides[t]
    return torch.cat(found, 1).int()


def by_c(targets: Tensor, levels: Tensor, sixteenths: int, overlaps: Tensor | None) -> Tensor:
    library, states = cpu_library(), torch.empty_like(targets, dtype=torch.int32, memory_format=torch.contiguous_format)
    assert library is not None
    given = (
        targets.float().contiguous(),
        levels.float().contiguous(),
        states[:0] if overlaps is None else overlaps.int(),
    )
    check_status(library.code.packed_search(buffers_of(*given, states), targets.shape[1], sixteenths))
    return states


def search_on(device: torch.device) -> tuple[Search, str]:
    """The fastest that finds paths as good as plain torch's on the machine at hand, and if it is that one, why."""
    if device.type == "cpu":
        return (by_c, "") if cpu_library() else (by_torch, "our CPU kernels are not built; install with a C compiler")
    trouble = kernels.triton_trouble(device, _agrees)
    return (by_torch if trouble else by_triton), trouble


def search_notices(device: torch.device) -> list[str]:
    cause = search_on(device)[1]
    return [f"The trellis is searched in plain torch, which takes many times longer, as {cause}."] if cause else []


def _agrees(device: torch.device) -> bool:
    numbers = torch.arange(1024, dtype=torch.float32, device=device)
    targets, levels = numbers[:128].square().sin().view(4, -1), numbers.square().cos()
    ours, right = ((levels[s(targets, levels, 37, None).long()] - targets).norm() for s in (by_triton, by_torch))
    return bool(ours <= 1.001 * right)
