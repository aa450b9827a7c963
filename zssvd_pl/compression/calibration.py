"""What the calibration text says about a model: statistics, metrics, gradients and the teacher's states."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.whitening import Metric, Root, Whitening
from zssvd_pl.compression.generation import Generation, interleave
from zssvd_pl.compression.weights import Weights
from zssvd_pl.errors import require
from zssvd_pl.model.cache import TensorCache, digest
from zssvd_pl.model.statistics import Key, add_statistics, statistic_key, weight_gradient_observers
from zssvd_pl.model.structure import Target
from zssvd_pl.model.working import NON_FINITE_FIX
from zssvd_pl.runtime.batches import Batch, share
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.sums import Sums, mirrored
from zssvd_pl.runtime.workspace import Workspace

Plan = dict[Key, tuple[tuple[int, ...], int]]


@dataclass
class Calibration:
    """Measures the model as it is when asked, and keeps the results in `cache`. Its passes are collective.

    Attributes:
        given: For each window, whether it is from the user's text and not generated.
    """

    weights: Weights
    whitening: Whitening
    windows: Tensor
    given: Tensor
    batch_size: int
    cache: TensorCache
    workspace: Workspace
    progress: Progress

    def unsaved(self) -> "Calibration":
        """One that starts empty and writes no files, for a model that is no longer the source."""
        return replace(self, cache=TensorCache(None, self.workspace))

    def add_generated(self, generation: Generation) -> None:
        """Spread windows that the dense model writes among the given ones."""
        if not generation.windows:
            return
        model, ranks = self.weights.model, self.weights.ranks

        def write() -> Tensor:
            with self.progress.phase("generation"), self.weights.dense():
                return generation.write(model, ranks, self.progress)

        self.windows, self.given = interleave(self.windows[self.given], self.remembered("generated", write))

    def remembered(self, key: str, compute: Callable[[], Tensor]) -> Tensor:
        """A small tensor that all ranks agree on: the one that rank 0 has saved, or else a new one."""
        ranks = self.weights.ranks
        value = ranks.gather(self.cache[key]["value"].cpu() if ranks.rank == 0 and key in self.cache else None)[0]
        if value is None:
            value = compute()
            if ranks.rank == 0:
                self.cache.put(key, {"value": value})
        return value

    def windows_for(self, tokens: int) -> int:
        return min(len(self.windows), math.ceil(tokens / self.windows.shape[1]))

    def is_complete(self, teacher: bool) -> bool:
        return not self._missing() and not (teacher and self._lacks_teacher())

    def passes(self) -> int:
        return len(self._groups(self._missing()))

    def collect(self, teacher: bool = False) -> None:
        """Collect what the cache lacks. Blocks whose sums do not fit the workspace together get a pass each."""
        model, ranks = self.weights.model, self.weights.ranks
        groups = self._groups(self._missing())
        teacher = teacher and self._lacks_teacher()
        if any(statistic.needs_backward for group in groups for statistic, _ in group):
            model.choose_gradient_scale(self.windows[:1].to(ranks.device))
        for number, plan in enumerate(groups or [{}] * teacher, 1):
            label = "Calibrating" + (f", group {number} of {len(groups)}" if len(groups) > 1 else "")
            batches = self.progress.track(share(self.windows, ranks, self.batch_size), label)
            sums = Sums(ranks, self.workspace, plan)
            keep_teacher = self._keep_teacher if teacher and number == max(1, len(groups)) else None
            add_statistics(model, batches, sums, self.windows.numel(), keep_teacher)
            self._keep(sums, make_room=len(groups) > 1)
            del sums  # before the next group's are allocated

    def metrics(self, targets: Iterable[Target]) -> Iterator[tuple[Target, Metric]]:
        """Each owned target's metric; the input root is computed once for the layers that share it."""
        reads, root = "", Root()
        for target in targets:
            if target.reads != reads or Statistic.INPUT_FISHER in self.whitening.statistics:
                reads, root = target.reads, self.whitening.input_root(self._statistics(target))
            yield target, Metric(root, self.whitening.output_root(self._statistics(target, backward_only=True)))

    def saw_tokens(self, target: Target) -> bool:
        """False for a routed expert that the calibration text never reached."""
        return not target.routed or all(value.any() for value in self._statistics(target).values())

    def teacher(self, batch: Batch) -> Tensor:
        return torch.stack([self.cache[self._teacher_file(index)]["value"] for index in batch.indices])

    def gradient_sums(self, targets: Sequence[Target]) -> Sums:
        self.weights.model.choose_gradient_scale(self.windows[:1].to(self.weights.ranks.device))
        plan = {target.name: ((target.rows, target.columns), self.weights.owners[target.name]) for target in targets}
        return Sums(self.weights.ranks, self.workspace, plan)

    def add_gradients(self, sums: Sums, batch: Batch) -> None:
        """Add a batch's share of the gradient of its step's mean loss."""
        model = self.weights.model
        if batch.step_windows and (batch.indices or sums.ranks.sharded):
            tokens = batch.step_windows * (self.windows.shape[1] - 1)
            with model.observing(weight_gradient_observers(model, sums, list(sums.plan), tokens)), torch.enable_grad():
                ids = batch.ids.to(sums.ranks.device)
                model.backward(model.hidden(ids), ids, float(bool(batch.indices)))

    def gradients(self, targets: Sequence[Target], tokens: int) -> dict[str, Tensor]:
        """The owned targets' gradients of the mean loss on the first windows."""
        sums = self.gradient_sums(targets)
        batches = share(self.windows[: self.windows_for(tokens)], sums.ranks, self.batch_size)
        for batch in self.progress.track(batches, "Taking the gradient"):
            self.add_gradients(sums, batch)
        return checked_gradients(sums)

    def _statistics(self, target: Target, backward_only: bool = False) -> dict[Statistic, Tensor]:
        kinds = [kind for kind in self.whitening.statistics if kind.needs_backward or not backward_only]
        return {kind: self.cache[_file(statistic_key(kind, target))]["value"] for kind in kinds}

    def _missing(self) -> Plan:
        plan: Plan = {
            statistic_key(kind, target): (kind.shape(target.rows, target.columns), self.weights.owners[target.name])
            for target in self.weights.targets
            for kind in self.whitening.statistics
        }
        ranks = self.weights.ranks
        mine = {key for key, (_, owner) in plan.items() if owner == ranks.rank and _file(key) not in self.cache}
        missing = set().union(*ranks.gather(mine))
        return {key: entry for key, entry in plan.items() if key in missing}

    def _lacks_teacher(self) -> bool:
        ranks = self.weights.ranks
        mine = range(ranks.rank, len(self.windows), ranks.count)
        return not ranks.all(all(self._teacher_file(index) in self.cache for index in mine))

    def _teacher_file(self, index: int) -> str:
        """Named by the tokens, as a window that is generated again on other hardware may differ."""
        return f"teacher-{digest(self.windows[index])}"

    def _groups(self, plan: Plan) -> list[Plan]:
        ranks, blocks = self.weights.ranks, dict[str, Plan]()
        for key, entry in plan.items():
            blocks.setdefault(self.weights.model.layers[key[1]].target.block, {})[key] = entry
        room = min(ranks.gather(self.workspace.free)) * (ranks.count if ranks.sharded else 1)
        groups: list[Plan] = []
        used = 0
        for block in blocks.values():
            size = sum(4 * math.prod(shape) for shape, _ in block.values())
            if not groups or used + size > room:
                groups.append({})
                used = 0
            groups[-1] |= block
            used += size
        return groups

    def _keep(self, sums: Sums, make_room: bool) -> None:
        totals = sums.totals()
        sums.tensors.clear()
        for key in list(totals):
            total = totals.pop(key)
            require(
                total.isfinite().all(), f"The activations or gradients of {key[1]} are not finite. {NON_FINITE_FIX}"
            )
            self.cache.put(_file(key), {"value": mirrored(total) if total.ndim == 2 else total}, make_room)

    def _keep_teacher(self, batch: Batch, hidden: Tensor) -> None:
        for index, states in zip(batch.indices, hidden, strict=False):
            self.cache.put(self._teacher_file(index), {"value": states.to(self.weights.dtype)}, make_room=True)


def checked_gradients(sums: Sums) -> dict[str, Tensor]:
    gradients = sums.totals()
    sums.tensors.clear()
    for name, gradient in gradients.items():
        require(
            all(b.isfinite() for b in gradient.aminmax()), f"The gradient of {name} is not finite. {NON_FINITE_FIX}"
        )
    return gradients


def _file(key: Key) -> str:
    return f"{key[0].value}-{key[1]}"
