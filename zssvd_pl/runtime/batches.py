"""Splitting windows over processes, so that each is counted exactly once and every process takes the same steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.runtime.processes import Processes


class Batch(NamedTuple):
    """Token ids [windows, tokens] and which windows they are.

    A batch without `indices` is filler. A process that has run out of windows computes on it only to take part in
    collective operations, and it counts for nothing.

    Attributes:
        step_windows: How many windows all processes together see in this batch's optimizer step.
        ends_step: This is the step's last batch.
    """

    ids: Tensor
    indices: tuple[int, ...]
    step_windows: int
    ends_step: bool


def deal(places: range, processes: Processes, batch_size: int) -> list[Sequence[int]]:
    """This process's places, in batches. Place i goes to process i mod count, and empty batches make up for fewer."""
    local = [place for place in places if place % processes.count == processes.index]
    count = max(1, math.ceil(math.ceil(len(places) / processes.count) / batch_size))
    return [local[number * batch_size : (number + 1) * batch_size] for number in range(count)]


def share(
    windows: Tensor, processes: Processes, batch_size: int, order: Sequence[int] | None = None, step: int | None = None
) -> list[Batch]:
    """This process's batches of the windows in `order`, `step` windows to a step."""
    order = range(len(windows)) if order is None else order
    step = step or max(1, len(order))
    batches = []
    for start in range(0, max(1, len(order)), step):
        places = range(start, min(start + step, len(order)))
        dealt = deal(places, processes, batch_size)
        for number, local in enumerate(dealt, 1):
            indices = tuple(order[place] for place in local)
            ids = torch.stack([windows[index] for index in indices]) if indices else windows[:1, :2]
            batches.append(Batch(ids, indices, len(places), number == len(dealt)))
    return batches


class Batches:
    """A loader whose batches are made anew on each pass. It is no `DataLoader`, so Lightning adds no sampler."""

    def __init__(self, make: Callable[[], Sequence[Any]]) -> None:
        self.make = make

    def __len__(self) -> int:
        return len(self.make())

    def __iter__(self) -> Iterator[Any]:
        yield from self.make()
