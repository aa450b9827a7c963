"""What the calibration text says about a model: statistics, Hessians, gradients and the teacher's states."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.compression.calibration.corpus import Corpus
from zssvd_pl.compression.calibration.embedding_hessians import TOKENS_PER_CHANNEL, embedding_file, embedding_hessians
from zssvd_pl.compression.calibration.hessians import SavedHessians
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.statistics import file_of, save_statistic
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.errors import require
from zssvd_pl.model.passes.gradient_scale import choose_gradient_scale
from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.runner import BlockRunner, Key
from zssvd_pl.model.passes.statistics import FULL_MATRIX, next_token_loss, statistic_key, statistics, weight_gradients
from zssvd_pl.model.passes.working import NON_FINITE_FIX
from zssvd_pl.model.structure.targets import Target, expert_groups
from zssvd_pl.runtime.batches import Batch, share
from zssvd_pl.runtime.cache import TensorCache, digest
from zssvd_pl.runtime.devices import moved
from zssvd_pl.runtime.sums import Slot, is_finite

Loss = Callable[[Batch, Tensor, Tensor], None]  # sends its gradient back; by default that of the next token


class Calibration:
    """Measures a model, and keeps the results in `cache`. Its passes are collective.

    Args:
        of_source: The statistics are the dense model's. Otherwise they are of the model as it is when they are taken.

    Attributes:
        measured: How many windows the statistics are of, unless that is all of them.
    """

    def __init__(
        self,
        plan: Plan,
        weights: Weights,
        runner: BlockRunner,
        corpus: Corpus,
        cache: TensorCache,
        of_source: bool = True,
    ) -> None:
        self.plan, self.weights, self.runner, self.corpus, self.cache = plan, weights, runner, corpus, cache
        self._processes, self._of_source = weights.processes, of_source
        self._expert_groups, self._reached = expert_groups(weights.targets), dict[str, bool]()
        tokens = plan.pipeline.dense_tokens(plan.structure)
        self.measured = corpus.count_for(tokens) if tokens and corpus.count_for(tokens) < len(corpus.windows) else None
        self._statistics = cache.apart(f"of-{self.measured}-") if self.measured else cache

    def of_current_model(self) -> "Calibration":
        """One that starts empty and writes no files."""
        cache = TensorCache(None, self.weights.workspace, self.runner.progress.notice)
        return Calibration(self.plan, self.weights, self.runner, self.corpus, cache, of_source=False)

    def batches(self, order: Sequence[int] | None = None, step: int | None = None) -> list[Batch]:
        return share(self.corpus.windows, self._processes, self.plan.work.batch_size, order, step)

    @torch.no_grad()
    def collect_hessians(self, teacher: bool = False) -> None:
        """Collect in one pass what the cache lacks of the whitening's statistics, and a `teacher`'s states."""
        self._collect_for_embeddings()
        if slots := self._missing():
            batches = self.batches(range(self.measured or len(self.corpus.windows)))
            self._measure(slots, batches, teacher and self._lacks_teacher(batches))

    def collect_teacher(self, batches: Sequence[Batch]) -> None:
        """For these batches. After a resume without the saved statistics, it collects those too."""
        self.collect_hessians(teacher=True)
        lacking = self._processes.gather([self._lacks_local_teacher(batch) for batch in batches])
        if wanted := [batch for place, batch in enumerate(batches) if any(flags[place] for flags in lacking)]:
            self._measure({}, wanted, teacher=True)

    def teacher_keeper(self) -> Callable[[Batch, Tensor], None] | None:
        """For a pass that comes by the dense model's last hidden states, unless they are there already."""
        return self._keep_teacher if self._lacks_teacher(self.batches()) else None

    def hessians(self) -> SavedHessians:
        return SavedHessians(self.plan, self._statistics, self.corpus.windows.numel())

    def gradients(
        self, targets: Sequence[Target], batches: Sequence[Batch], phase: str = "gradient", loss: Loss | None = None
    ) -> Iterator[tuple[Target, Hessians, Tensor | None]]:
        """Each owned target's Hessians, and the gradient of the mean loss on the batches, if they hold any window.

        They come as the backward pass reaches them, so a target may be changed at once, and need never all be held.
        """
        owned, all_hessians = [target for target in targets if self.weights.owns(target)], self.hessians()
        if not (any(target.block for target in targets) and batches[0].step_windows):
            yield from ((target, all_hessians.of(target), None) for target in owned)
            return
        for blocks, totals in self.gradient_sums(targets, batches, phase, loss):
            for target in (target for target in owned if target.block in blocks):
                yield (
                    target,
                    all_hessians.of(target),
                    moved(totals.pop((FULL_MATRIX, target.name)), self._processes.device),
                )

    def gradient_sums(
        self, targets: Sequence[Target], batches: Sequence[Batch], phase: str, loss: Loss | None = None
    ) -> Iterator[tuple[list[str], dict[Key, Tensor]]]:
        model, owners = self.weights.model, self.weights.owners
        slots = {(FULL_MATRIX, t.name): Slot((t.rows, t.columns), owners[t.name]) for t in targets}
        tokens = batches[0].step_windows * (self.corpus.windows.shape[1] - 1)
        self.choose_gradient_scale()
        measurement = weight_gradients(model, slots, tokens, loss or partial(next_token_loss, model))
        for blocks, totals in self.runner.run(measurement, batches, phase, "Taking the gradient"):
            for _, name in totals:
                require(is_finite(totals[FULL_MATRIX, name]), f"The gradient of {name} is not finite. {NON_FINITE_FIX}")
            yield blocks, totals

    def choose_gradient_scale(self) -> None:
        choose_gradient_scale(self.runner, self.corpus.windows[0])

    def token_share(self, target: Target) -> float:
        """The share of the calibration tokens that reached an owned target."""
        return float(self._statistics[file_of((Statistic.TOKEN_SHARE, target.name))]) if target.expert_group else 1.0

    def expert_tokens(self) -> dict[str, list[int]]:
        """How many calibration tokens each expert saw, by the module that holds the experts."""
        owned, tokens = expert_groups(self.weights.owned), self.corpus.windows.numel()
        local = {name: [round(tokens * self.token_share(target)) for target in group] for name, group in owned.items()}
        counts = self._processes.merge(local)
        return {name.rpartition(".")[0]: counts[name] for name in self._expert_groups}

    def saw_tokens(self, target: Target) -> bool:
        """False for a routed expert if the calibration text reached none of its expert group."""
        if target.expert_group and target.expert_group not in self._reached:
            self._reached[target.expert_group] = any(map(self.token_share, self._expert_groups[target.expert_group]))
        return self._reached.get(target.expert_group, True)

    def follow_teacher(self, batch: Batch, ids: Tensor, hidden: Tensor, label_weight: float = 0.0) -> None:
        """Send back the gradient of the KL from the dense model, with a share of the given text's next token."""
        if not batch.indices:
            Head(self.weights.model).backward(hidden, ids, weight=0.0)
            return
        # A generated token is a sample of the teacher's distribution, so as a label it would add only noise.
        shares = label_weight * torch.stack([self.corpus.is_given[index] for index in batch.indices])
        Head(self.weights.model).backward(hidden, ids, teacher=self.teacher(batch), label_weight=shares)

    def teacher(self, batch: Batch) -> Tensor:
        return torch.stack([self.cache[self._teacher_file(index)] for index in batch.indices])

    def _measure(self, slots: dict[Key, Slot], batches: Sequence[Batch], teacher: bool) -> None:
        tokens = batches[0].step_windows * self.corpus.windows.shape[1]
        measurement = statistics(self.weights.model, slots, tokens, self._keep_teacher if teacher else None)
        with self.weights.dense() if self._of_source else nullcontext(), self.runner.progress.phase("calibration"):
            if measurement.backward:
                self.choose_gradient_scale()
            for _, totals in self.runner.run(measurement, batches, "calibration", "Calibrating"):
                for key in list(totals):
                    self._keep(key, totals.pop(key))

    def _collect_for_embeddings(self) -> None:
        embeddings = [target for target in self.weights.targets if not target.block]
        if self._processes.all(
            all(embedding_file(t) in self._statistics for t in filter(self.weights.owns, embeddings))
        ):
            return
        batches = self.batches(range(self.corpus.count_for(TOKENS_PER_CHANNEL * embeddings[0].columns)))
        with self.weights.dense():
            self.choose_gradient_scale()
            for target, hessian in embedding_hessians(self.weights, self.runner, embeddings, batches).items():
                require(is_finite(hessian), f"The gradients of {target.name} are not finite. {NON_FINITE_FIX}")
                self._statistics.put(embedding_file(target), {"value": hessian})

    def _missing(self) -> dict[Key, Slot]:
        slots = {
            statistic_key(kind, target): Slot(kind.shape(target.rows, target.columns), self.weights.owners[target.name])
            for target in self.weights.targets
            if target.block
            for kind in self.plan.statistics[target.name]
        }
        local = {
            key
            for key, slot in slots.items()
            if slot.owner == self._processes.index and file_of(key) not in self._statistics
        }
        missing = set().union(*self._processes.gather(local))
        return {key: slot for key, slot in slots.items() if key in missing}

    def _lacks_teacher(self, batches: Sequence[Batch]) -> bool:
        return not self._processes.all(not any(map(self._lacks_local_teacher, batches)))

    def _lacks_local_teacher(self, batch: Batch) -> bool:
        return any(self._teacher_file(index) not in self.cache for index in batch.indices)

    def _teacher_file(self, index: int) -> str:
        """Named by the tokens, as a window that is generated again on other hardware may differ."""
        return f"teacher-{digest(self.corpus.windows[index])}"

    def _keep(self, key: Key, total: Tensor) -> None:
        require(is_finite(total), f"The activations or gradients of {key[1]} are not finite. {NON_FINITE_FIX}")
        save_statistic(self._statistics, key, total)

    def _keep_teacher(self, batch: Batch, hidden: Tensor) -> None:
        for index, states in zip(batch.indices, hidden, strict=False):
            self.cache.put(self._teacher_file(index), {"value": states.to(self.weights.dtype)})
