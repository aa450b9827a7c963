"""The compressed weights of a run. Each matrix has one owner: the process that decomposes and corrects it."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import reach_of
from zssvd_pl.algorithm.storage import Storage
from zssvd_pl.errors import require
from zssvd_pl.model.passes.embeddings import all_dense
from zssvd_pl.model.passes.layers import Value
from zssvd_pl.model.passes.working import NON_FINITE_FIX, WorkingModel
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import PLAIN, Layout, Scheme, Schemes, Tensors, layout_of
from zssvd_pl.runtime.devices import HOST, moved
from zssvd_pl.runtime.processes import Processes, Specs
from zssvd_pl.runtime.sums import Slot, is_finite
from zssvd_pl.runtime.workspace import Workspace

Decisions = dict[str, tuple[Scheme | None, list[int] | None]]  # each target's scheme, and what it keeps


class Snapshot(NamedTuple):
    """The schemes of all compressed layers, and their tensors under the names that they have in the model."""

    schemes: Schemes
    tensors: Mapping[str, Tensor]


def assign_owners(targets: list[Target], count: int, apart: bool) -> dict[str, int]:
    """Balance the work. A group of experts stays together, since it pools its statistics.

    Layers that read the same input share its saved Hessian, so they stay together too. Without one they go `apart`, as
    far as there are processes, so that the stage that they make is rounded on several at once.
    """
    loads, owners, stages = [0] * count, dict[str, int](), dict[str, list[int]]()
    for target in targets:
        stage = stages.setdefault(target.expert_group or target.reads, [0] * count)
        if any(stage) and (target.expert_group or not apart):
            owner = stage.index(max(stage))
        else:
            owner = min(zip(stage, loads, range(count), strict=True))[2]
        owners[target.name] = owner
        stage[owner] += target.rows * target.columns
        loads[owner] += target.rows * target.columns
    return owners


class Weights:
    """Owners `put` new values, and `publish` then shows them to the model on every process.

    The model computes with exactly the tensors that will be exported, rounded and quantized. What it holds on the
    device counts against the workspace's budget.

    Attributes:
        decisions: Those that it was last truncated by, so that another size redoes only what differs.
    """

    def __init__(
        self,
        source: Any,
        model: WorkingModel,
        storage: Storage,
        processes: Processes,
        workspace: Workspace,
        apart: bool,
    ) -> None:
        self.source, self.model, self.storage = source, model, storage
        self.processes, self.workspace = processes, workspace
        self.dtype: torch.dtype = source.dtype
        self.targets = model.structure.targets
        self.owners = assign_owners(self.targets, processes.count, apart)
        self._apart = apart
        self.owned = [target for target in self.targets if self.owns(target)]
        self.schemes: Schemes = {}
        self.decisions: Decisions = {}
        self._reach: dict[str, Tensor] = {}
        self._held = dict.fromkeys(self.owners, 0)
        for target in self.targets:
            self._count(target, None)

    def owns(self, target: Target) -> bool:
        return self.owners[target.name] == self.processes.index

    def input_slot(self, target: Target) -> Slot:
        """For the Hessian of its inputs, which the owner of every layer that reads them needs."""
        owner = None if self._apart and not target.expert_group else self.owners[target.name]
        return Slot((target.columns, target.columns), owner, bool(target.expert_group))

    def factored(self, targets: Iterable[Target]) -> list[Target]:
        return [target for target in targets if self.schemes.get(target.name, PLAIN).rank]

    def layout(self, target: Target) -> Layout:
        return layout_of(target.rows, target.columns, self.schemes[target.name])

    def tensors(self, target: Target) -> Tensors:
        """The stored tensors of an owned, compressed target, on the device."""
        return {key: moved(tensor, self.processes.device) for key, tensor in self._value(target).tensors.items()}

    def original(self, target: Target) -> Tensor:
        return moved(target.weight(self.source), self.processes.device).float()

    def reach(self, target: Target) -> tuple[Tensor, ...]:
        """How large each row of the original is, and each column."""
        if target.name not in self._reach:
            self._reach[target.name] = torch.cat(reach_of(self.original(target))).cpu()
        return moved(self._reach[target.name], self.processes.device).split([target.rows, target.columns])

    def current(self, target: Target) -> Tensor:
        """The float32 matrix that an owned target stands for now."""
        return (
            self.layout(target).product(self.tensors(target)) if target.name in self.schemes else self.original(target)
        )

    def reset(self, targets: Sequence[Target]) -> None:
        """Give them their original weights. Collective."""
        for target in filter(self.owns, targets):
            self.schemes.pop(target.name, None)
        self.decisions = {}
        self.publish(targets)

    def put(self, target: Target, scheme: Scheme, tensors: Tensors) -> None:
        """Store new tensors for an owned target."""
        self.schemes[target.name] = scheme
        require_finite(target, tensors.values())
        self._hold(target, Value(self.layout(target), self._placed(tensors)))

    def map_from(self, target: Target, mapped: Tensors) -> None:
        """Where a compressed target rests on the host, let the same tensors in a file stand in, and free the RAM."""
        if not self.model.resident:
            self._value(target).tensors = mapped

    def map_all_from(self, snapshot: Snapshot) -> None:
        for target in (target for target in self.targets if target.name in self.schemes):
            keys = self.layout(target).shapes()
            self.map_from(target, {key: snapshot.tensors[f"{target.name}.{key}"] for key in keys})

    def publish(self, targets: Iterable[Target] | None = None) -> None:
        """All targets, or those that alone have changed. Collective."""
        merged = self.processes.merge({t.name: self.schemes[t.name] for t in self.owned if t.name in self.schemes})
        self.schemes = {target.name: merged[target.name] for target in self.targets if target.name in merged}
        for target in self.targets if targets is None else targets:
            if target.name in self.schemes:
                self._share(
                    target, self.layout(target), self.dtype, self._value(target).tensors if self.owns(target) else {}
                )
            else:
                self._hold(target, None)

    def lend(self, target: Target, layout: Layout, dtype: torch.dtype, tensors: Tensors) -> None:
        """Until the next `publish`, compute with tensors that the owner keeps. Collective, and again after a change."""
        self._share(target, layout, dtype, tensors, counted=not self.owns(target))

    def dense(self) -> AbstractContextManager[None]:
        """The model as it was before truncation."""
        return all_dense(list(self.model.holders.values()))

    def snapshot(self) -> Snapshot:
        """This process's share of the current state, off the device, to `restore` later."""
        local = ((t.name, self._value(t).tensors) for t in self.owned if t.name in self.schemes)
        named = {
            f"{name}.{key}": self.workspace.offload(tensor)
            for name, tensors in local
            for key, tensor in tensors.items()
        }
        return Snapshot(dict(self.schemes), named)

    def restore(self, snapshot: Snapshot) -> None:
        """Collective."""
        unknown = snapshot.schemes.keys() - self.owners.keys()
        require(
            not unknown, f"The checkpoint compresses {min(unknown, default='')}, which is not a target of this run."
        )
        self.schemes = dict(snapshot.schemes)
        for target in self.owned:
            if target.name in self.schemes:
                layout = self.layout(target)
                tensors = {key: snapshot.tensors[f"{target.name}.{key}"].clone() for key in layout.shapes()}
                self._hold(target, Value(layout, self._placed(tensors)))
        self.publish()

    def gather(self) -> Snapshot:
        """The whole state on the host of process 0. It passes through the device one layer at a time. Collective."""
        tensors = {}
        for target in self.targets:
            if target.name in self.schemes:
                value = self._value(target)
                for key, tensor in value.fetch(value.tensors).items():
                    if self.processes.index == 0:  # an empty view of a file has its neighbour's address
                        tensors[f"{target.name}.{key}"] = moved(tensor if tensor.numel() else tensor.clone(), HOST)
        return Snapshot(dict(self.schemes), tensors)

    def _value(self, target: Target) -> Value:
        value = self.model.holders[target.name].value
        assert value is not None
        return value

    def _share(
        self, target: Target, layout: Layout, dtype: torch.dtype, tensors: Tensors, counted: bool = True
    ) -> None:
        """Every process keeps a copy of the owner's tensors. In a sharded run they are sent for each use instead."""
        specs: Specs = {key: (shape, fixed or dtype) for key, (shape, fixed) in layout.shapes().items()}
        send = partial(self.processes.broadcast, self.owners[target.name], specs)
        if self.processes.sharded:
            self._hold(target, Value(layout, tensors, send), counted)
        else:
            received = send(tensors)
            self._hold(target, Value(layout, tensors if self.owns(target) else self._placed(received)), counted)

    def _placed(self, tensors: Tensors) -> Tensors:
        place = partial(moved, device=self.model.device) if self.model.resident else self.workspace.offload
        return {key: place(tensor) for key, tensor in tensors.items()}

    def _hold(self, target: Target, value: Value | None, counted: bool = True) -> None:
        self.model.holders[target.name].hold(value, self.model.device)
        if value is not None:
            value.layout.attach(self.model.model, target.name)
        self._count(target, value, counted)

    def _count(self, target: Target, value: Value | None, counted: bool = True) -> None:
        dense = target.rows * target.columns * self.dtype.itemsize * bool(target.block)
        held = sum(tensor.nbytes for tensor in value.tensors.values()) * counted if value else 0
        if self.processes.sharded:
            held += dense // self.processes.count
        elif value is None and self.processes.device.type != "cpu":
            held = dense
        self.workspace.on_device.take(held * self.model.resident - self._held[target.name])
        self._held[target.name] = held * self.model.resident


def require_finite(target: Target, tensors: Iterable[Tensor]) -> None:
    finite = all(is_finite(tensor) for tensor in tensors if tensor.is_floating_point())
    require(finite, f"The factors of {target.name} are not finite. {NON_FINITE_FIX}")
