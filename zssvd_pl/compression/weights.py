"""The compressed weights of a run. Each matrix has one owner: the rank that decomposes and corrects it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import Factors
from zssvd_pl.algorithm.storage import Parts, Storage
from zssvd_pl.errors import require
from zssvd_pl.model.export import Forms, product
from zssvd_pl.model.modeling_zssvd import part_shapes
from zssvd_pl.model.structure import Target
from zssvd_pl.model.working import NON_FINITE_FIX, WorkingModel
from zssvd_pl.runtime.ranks import Layout, Ranks, Shared
from zssvd_pl.runtime.workspace import Workspace


class Snapshot(NamedTuple):
    """The forms of all compressed layers, and their tensors under the names that they have in the model."""

    forms: Forms
    tensors: Mapping[str, Tensor]


def assign_owners(targets: list[Target], count: int) -> dict[str, int]:
    """Balance the work; layers that read the same input stay together, since they share its whitening."""
    loads, owners = [0] * count, dict[str, int]()
    for target in targets:
        owners[target.name] = owners.get(target.reads, loads.index(min(loads)))
        loads[owners[target.name]] += target.rows * target.columns
    return owners


class Weights:
    """Owners `put` new values, and `publish` then shows them to the model on every rank.

    The model computes with exactly the tensors that will be exported, rounded and quantized.
    """

    def __init__(self, source: Any, model: WorkingModel, storage: Storage, ranks: Ranks) -> None:
        self.source, self.model, self.storage, self.ranks = source, model, storage, ranks
        self.dtype: torch.dtype = source.dtype
        self.targets = model.structure.targets
        self.owners = assign_owners(self.targets, ranks.count)
        self.owned = [target for target in self.targets if self.owners[target.name] == ranks.rank]
        self.forms: Forms = {}
        self._parts: dict[str, Parts] = {}

    def factored(self, targets: list[Target]) -> list[Target]:
        return [target for target in targets if self.forms.get(target.name, {}).get("rank")]

    def original(self, target: Target) -> Tensor:
        return target.weight(self.source).to(self.ranks.device).float()

    def current(self, target: Target) -> Tensor:
        """The float32 matrix that an owned target stands for now."""
        return product(self._parts[target.name]) if target.name in self._parts else self.original(target)

    def put(self, target: Target, factors: Factors | None) -> None:
        """Store an owned target as these factors, or with None as its original."""
        form: dict[str, Any]
        if factors is None:
            parts = self.storage.encode_dense(self.original(target), self.dtype) if self.storage.bits else None
            form = {"layout": "dense", "rank": None, "bits": self.storage.bits}
        else:
            parts = self.storage.encode(factors, self.dtype)
            form = {"layout": self.storage.layout, "rank": len(factors.right), "bits": self.storage.bits}
            finite = all(part.isfinite().all() for part in (*factors, *parts.values()))
            require(finite, f"The factors of {target.name} are not finite. {NON_FINITE_FIX}")
        self.forms.pop(target.name, None)
        self._parts.pop(target.name, None)
        if parts is not None:
            self.forms[target.name], self._parts[target.name] = form, parts
            self._use(target, None, dense=False)  # frees the old value before the next matrix needs room

    def publish(self) -> None:
        """Collective."""
        mine = {target.name: self.forms[target.name] for target in self.owned if target.name in self.forms}
        merged = self.ranks.merge(mine)
        self.forms = {target.name: merged[target.name] for target in self.targets if target.name in merged}
        for target in self.targets:
            if target.name in self.forms:
                self.show(target, self._layout(target, self.forms), self._parts.get(target.name))
            else:
                self._use(target, None, dense=True)

    def show(self, target: Target, layout: Layout, parts: Parts | None) -> None:
        """Make the model compute with the owner's `parts` until the next `publish`. Collective."""
        self._use(target, Shared(self.ranks, self.owners[target.name], layout, parts), dense=False)

    def release(self, target: Target) -> None:
        """Forget a value that is about to be replaced."""
        self._parts.pop(target.name, None)

    @contextmanager
    def dense(self) -> Iterator[None]:
        """The model as it was before truncation. Collective."""
        for target in self.targets:
            self._use(target, None, dense=True)
        yield
        self.publish()

    def snapshot(self, workspace: Workspace) -> Snapshot:
        """This rank's share of the current state, to `restore` later."""
        parts = ((f"{name}.{key}", part) for name, parts in self._parts.items() for key, part in parts.items())
        return Snapshot(dict(self.forms), {key: workspace.keep(part) for key, part in parts})

    def restore(self, snapshot: Snapshot) -> None:
        """Collective."""
        unknown = snapshot.forms.keys() - self.owners.keys()
        require(
            not unknown, f"The checkpoint compresses {min(unknown, default='')}, which is not a target of this run."
        )
        self.forms, self._parts = dict(snapshot.forms), {}
        for target in self.owned:
            if target.name in self.forms:
                self._use(target, None, dense=False)
                self._parts[target.name] = {
                    key: snapshot.tensors[f"{target.name}.{key}"].to(self.ranks.device, copy=True)
                    for key in self._layout(target, self.forms)
                }
        self.publish()

    def gather(self) -> Snapshot:
        """The whole state on the host of rank 0, one layer at a time. Collective."""
        tensors = {}
        for name in self.forms:
            shared = self.model.layers[name].parts
            assert shared is not None
            for key, part in shared.get().items():
                if self.ranks.rank == 0:
                    tensors[f"{name}.{key}"] = part.cpu()
        return Snapshot(dict(self.forms), tensors)

    def _layout(self, target: Target, forms: Forms) -> Layout:
        shapes = part_shapes(target.rows, target.columns, forms[target.name])
        return {key: (shape, dtype or self.dtype) for key, (shape, dtype) in shapes.items()}

    def _use(self, target: Target, parts: Shared | None, dense: bool) -> None:
        """An unsharded dense weight is on the device only while it is in use; the source keeps it on the host."""
        layer = self.model.layers[target.name]
        layer.parts = parts
        if self.ranks.sharded or dense == bool(layer.weight.numel()):
            return
        stored = self.source.get_parameter(f"{target.name}.weight").detach()
        layer.weight.data = stored.to(layer.weight.device) if dense else layer.weight.new_empty(0)
