"""Passes over many batches in bounded memory: a group of blocks at a time, with the states between them offloaded.

Each block runs once on each batch, however small the groups are. A backward pass goes through the groups from the last
to the first and runs each once more, or twice if there is no room for the states that enter all of them. When
everything fits there is one group, and this is a plain pass.
"""

import bisect
import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from zssvd_pl.algorithm.linalg import sent
from zssvd_pl.model.passes.embeddings import lookup_gradients
from zssvd_pl.model.passes.subgraph import subgraph_of
from zssvd_pl.model.passes.working import Observers, WorkingModel
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import moved
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.sums import Slot, Sums
from zssvd_pl.runtime.workspace import Workspace

Key = tuple[Any, str]  # what is summed, and the layer's name


@dataclass(frozen=True)
class Measurement:
    """What a pass is for.

    Attributes:
        slots: The sums that it builds.
        watch: Gives the observers that add one batch to one group's sums.
        at_head: Gets each batch, its ids on the device, and the head's input. In a backward pass it must send the
            loss's gradient back from there.
        to_start: A backward pass goes on to the embeddings, and does not end at the first block with sums.
    """

    slots: Mapping[Key, Slot] = field(default_factory=dict)
    watch: Callable[[Sums, Batch], Observers] = lambda sums, batch: Observers()
    at_head: Callable[[Batch, Tensor, Tensor], None] | None = None
    backward: bool = False
    to_start: bool = False


@dataclass
class _Group:
    blocks: list[str] = field(default_factory=list)
    slots: dict[Key, Slot] = field(default_factory=dict)
    size: int = 0


@dataclass(frozen=True)
class BlockRunner:
    """Runs measurements. All of its passes are collective.

    Attributes:
        activations: The bytes that a block keeps of one batch for its backward pass.
    """

    model: WorkingModel
    processes: Processes
    workspace: Workspace
    progress: Progress
    activations: int

    def run(
        self, measurement: Measurement, batches: Sequence[Batch], phase: str, label: str = ""
    ) -> Iterator[tuple[list[str], dict[Key, Tensor]]]:
        """Yield each group's blocks and the totals that this process owns. The pass is then done with those blocks."""
        batches = [batch for batch in batches if batch.indices or self.processes.sharded]
        groups = self._groups(measurement)
        states: list[Any] = [None] * len(batches)
        gradients: list[Any] = [None] * len(batches)
        with self.workspace.on_device.reserved(max(group.size for group in groups)):
            if measurement.backward:
                first = next((number for number, group in enumerate(groups) if group.slots or measurement.to_start), 0)
                entering, groups = self._states_backwards(groups, first, batches), groups[first:][::-1]
            for number, group in enumerate(groups, 1):
                counted = f"{label}, part {number} of {len(groups)}" if label and len(groups) > 1 else label
                tracked = self.progress.track(batches, counted, phase, (number - 1, len(groups)))
                with self.progress.phase(phase):
                    if measurement.backward:
                        further = number < len(groups)
                        totals = self._backward(measurement, group, tracked, next(entering), gradients, further)
                    else:
                        totals = self._forward(measurement, group, tracked, states)
                yield group.blocks, totals
                totals.clear()

    def advance(
        self, blocks: Sequence[str], batches: Sequence[Batch], states: Sequence[Any], measurement: Measurement
    ) -> list[Any]:
        """Take the states that enter some consecutive blocks of a separable model through them. It builds no sums."""
        wanted = [place for place, batch in enumerate(batches) if batch.indices or self.processes.sharded]
        leaving, groups = [states[place] for place in wanted], self._groups(Measurement(at_head=lambda *_: None))
        with self.workspace.on_device.reserved(max(group.size for group in groups)):
            for group in groups:
                if some := [block for block in group.blocks if block in blocks]:
                    self._forward(measurement, _Group(some), [batches[place] for place in wanted], leaving)
        by_place = dict(zip(wanted, leaving, strict=True))
        return [by_place.get(place) for place in range(len(batches))]

    def _states_backwards(self, groups: list[_Group], first: int, batches: Sequence[Batch]) -> Iterator[list[Any]]:
        """What enters each group, from the last to the `first`."""
        width = self.model.model.get_output_embeddings().in_features * self.model.dtype.itemsize
        size = (len(groups) - first) * width * sum(batch.ids.numel() for batch in batches)
        stride = 1 if self.processes.all(size <= self.workspace.on_host.free) else state_stride(len(groups) - first)
        kept: dict[int, list[Any]] = {0: [None] * len(batches)}
        for wanted in reversed(range(first, len(groups))):
            states = list(kept[start := max(kept)])
            for number in range(start + 1, wanted + 1):
                self._forward(Measurement(), _Group(groups[number - 1].blocks), batches, states)
                segment, offset = divmod(number - first, stride)
                if number >= first and (not offset or segment == (wanted - first) // stride):
                    kept[number] = list(states)
            del states
            yield kept.pop(wanted)

    @contextlib.contextmanager
    def as_many_as_fit(self) -> Iterator[None]:
        """Keep blocks ready on the device, for work that goes through all of them again and again."""
        blocks = self.model.structure.blocks
        totals = list(itertools.accumulate(map(self.onload_bytes, blocks), initial=self.model.head_bytes))
        count = min(self.processes.gather(max(0, bisect.bisect_right(totals, self.workspace.on_device.free) - 1)))
        with self.workspace.on_device.reserved(totals[count]), self.model.onloaded(blocks[:count]):
            yield

    def onload_bytes(self, block: str) -> int:
        return sum(layer.onload_bytes(self.model.dtype, self.processes.device) for layer in self.model.layers_in[block])

    def _groups(self, measurement: Measurement) -> list[_Group]:
        """As many blocks together as fit, and at least one."""
        model, singles = self.model, {block: _Group([block]) for block in self.model.structure.blocks}
        if not model.structure.separable:
            return [_Group(list(singles), dict(measurement.slots))]
        for key, slot in measurement.slots.items():
            single = singles[model.layers[key[1]].target.block]
            single.slots[key] = slot
            single.size += torch.float32.itemsize * math.prod(slot.shape)
        needed = list(singles.values())
        while measurement.at_head is None and not needed[-1].slots:
            needed.pop()
        for single in needed:
            single.size += self.onload_bytes(single.blocks[0]) + self.activations * measurement.backward
        needed[-1].size += model.head_bytes * (measurement.at_head is not None)
        budgets, sizes = zip(
            *self.processes.gather((self.workspace.on_device.free, [s.size for s in needed])), strict=True
        )
        groups: list[_Group] = []
        for single, size in zip(needed, map(max, zip(*sizes, strict=True)), strict=True):
            if not groups or groups[-1].size + size > min(budgets):
                groups.append(_Group())
            groups[-1].blocks += single.blocks
            groups[-1].slots |= single.slots
            groups[-1].size += size
        return groups

    @contextlib.contextmanager
    def _onloaded(self, group: _Group) -> Iterator[tuple[Sums, Callable[[Tensor, Any], Any], bool]]:
        """A group's sums, the function that runs it, and whether that gives the head's input."""
        model, blocks = self.model, self.model.structure.blocks
        if not model.structure.separable:  # then it is the sums that must give way
            with model.onloaded([]):
                yield Sums(self.processes, group.slots, self.workspace.zeros), lambda ids, _: model.hidden(ids), True
            return
        sums = Sums(
            self.processes, group.slots, partial(torch.zeros, dtype=torch.float32, device=self.processes.device)
        )
        with model.onloaded(group.blocks), subgraph_of(model.model, blocks, group.blocks) as run:
            yield sums, lambda ids, state: run(partial(model.hidden, ids), state), group.blocks[-1] == blocks[-1]

    @torch.no_grad()
    def _forward(
        self, measurement: Measurement, group: _Group, batches: Iterable[Batch], states: list[Any]
    ) -> dict[Key, Tensor]:
        """Replace each batch's state by the one that leaves the group."""
        with self._onloaded(group) as (sums, run, last):
            for number, batch in enumerate(batches):
                ids = sent(batch.ids, self.processes.device)
                with self.model.observing(measurement.watch(sums, batch)):
                    output = run(ids, self.fetched(states[number], copy=True))
                states[number] = None if last else self.offloaded(output)
                if last and measurement.at_head is not None:
                    measurement.at_head(batch, ids, output)
        return sums.totals()

    @torch.enable_grad()
    def _backward(
        self,
        measurement: Measurement,
        group: _Group,
        batches: Iterable[Batch],
        states: list[Any],
        gradients: list[Any],
        further: bool,
    ) -> dict[Key, Tensor]:
        """Replace the gradient of what leaves the group by that of what enters it, if the pass goes `further`."""
        assert measurement.at_head is not None
        # Every process's pass must reach the start of each block for FSDP, whichever experts its tokens went to.
        to_embeddings = lookup_gradients(self.model.model.get_input_embeddings(), lambda _: None)
        with (
            self._onloaded(group) as (sums, run, last),
            to_embeddings if self.processes.sharded else contextlib.nullcontext(),
        ):
            for number, batch in enumerate(batches):
                ids, entering = sent(batch.ids, self.processes.device), self.fetched(states[number])
                states[number] = None
                leaves = [leaf.requires_grad_(further or self.processes.sharded) for leaf in floats_in(entering)]
                observers = measurement.watch(sums, batch)
                with self.model.observing(Observers(gradients=observers.gradients)):
                    with self.model.observing(Observers(observers.inputs)):  # not when a block is recomputed
                        output = run(ids, tree_map_only(Tensor, Tensor.clone, entering))  # it may work in place
                    if last:
                        measurement.at_head(batch, ids, output)
                    else:
                        _send_back(floats_in(output), self.fetched(gradients[number]))
                gradients[number] = self.offloaded([leaf.grad for leaf in leaves])
                del output
        return sums.totals()

    def offloaded(self, state: Any) -> Any:
        return tree_map_only(Tensor, self.workspace.offload, state)

    def fetched(self, state: Any, copy: bool = False) -> Any:
        """`copy` protects a state that is needed again from a block that works in place."""
        device = self.processes.device
        return tree_map_only(Tensor, lambda t: t.clone() if copy and t.device == device else moved(t, device), state)


def state_stride(groups: int) -> int:
    """Keeping every so-manyth state, and all between two of those, takes the least memory."""
    return math.isqrt(groups - 1) + 1


def floats_in(state: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(state) if isinstance(leaf, Tensor) and leaf.is_floating_point()]


def _send_back(outputs: list[Tensor], gradients: list[Tensor | None]) -> None:
    pairs = [(y, g) for y, g in zip(outputs, gradients, strict=True) if g is not None and y.requires_grad]
    torch.autograd.backward([y for y, _ in pairs], [g for _, g in pairs])
