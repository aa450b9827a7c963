"""What the calibration text says about a model: statistics, Hessians, gradients and the teacher's states."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from zssvd_pl.algorithm.balance import input_weights
from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.trust import Trust
from zssvd_pl.compression.calibration.corpus import Corpus
from zssvd_pl.compression.calibration.embedding_hessians import EmbeddingSums, embedding_file
from zssvd_pl.compression.calibration.hessians import SavedHessians, TokenCounts
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.statistics import SavedStatistics, file_of, save_statistic, statistic_shape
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
from zssvd_pl.runtime.sums import Slot, is_finite, mirrored

Loss = Callable[[Batch, Tensor, Tensor], None]  # sends its gradient back; by default that of the next token


class Calibration:
    """Measures a model, and keeps the results in `cache`. Its passes are collective.

    Args:
        of_source: The statistics are the dense model's. Otherwise they are of the model as it is when they are taken.

    Attributes:
        measured: How many windows the statistics are of, unless that is all of them.
        variant: All else that they depend on beside the model and the text, for the names of what is made from them.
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
        self._whitening = whitening = plan.method.whitening
        self._trust: dict[str, Trust] = {}
        self._balancing = {name for name, kinds in plan.statistics.items() if Statistic.GRADIENT_LENGTH in kinds}
        self.variant = self.measured, whitening.sampled_labels, whitening.output_block, whitening.sinks
        self._statistics = cache.apart(f"of-{digest(self.variant)}-") if any(self.variant) else cache

    def of_current_model(self) -> "Calibration":
        """One that starts empty and writes no files."""
        cache = TensorCache(None, self.weights.workspace, self.runner.progress.notice)
        return Calibration(self.plan, self.weights, self.runner, self.corpus, cache, of_source=False)

    def batches(self, order: Sequence[int] | None = None, step: int | None = None, size: int = 0) -> list[Batch]:
        return share(self.corpus.windows, self._processes, size or self.plan.work.batch_size, order, step)

    def collect_hessians(self, teacher: bool = False) -> None:
        """Collect in one pass what the cache lacks of the whitening's statistics, and a `teacher`'s states."""
        list(self.stream_hessians([], teacher))

    @torch.no_grad()
    def stream_hessians(self, targets: Sequence[Target], teacher: bool = False) -> Iterator[tuple[Target, Hessians]]:
        """The same, and each owned one of `targets` with its Hessians. If the plan drops the input Hessians, they come
        as the pass leaves their block, and are gone after that."""
        owned, slots = dict.fromkeys(filter(self.weights.owns, targets)), self._missing()
        if unseen := {key: slots.pop(key) for key in list(slots) if key[0] is Statistic.HELD_BACK_GRADIENT}:
            held_back = share(self.corpus.held_back, self._processes, self.plan.work.batch_size)
            list(self._measure(unseen, held_back, teacher=False))
        wanted = {target.expert_group or target.name for target in targets if target.block}  # experts pool theirs
        passing = [target for target in self.weights.targets if (target.expert_group or target.name) in wanted]
        inputs = {t: statistic_key(Statistic.INPUT_COVARIANCE, t) for t in passing if self.plan.drops_input_hessians}
        slots |= {key: self.weights.input_slot(target) for target, key in inputs.items()}
        batches = self.batches(range(self.measured or len(self.corpus.windows)))
        teacher = teacher and not self.plan.drops_input_hessians and self._lacks_teacher(batches)
        embeddings = self._missing_embeddings()
        for blocks, totals in self._measure(slots, batches, teacher, embeddings) if slots or embeddings else ():
            reached = [target for target in filter(self.weights.owns, inputs) if target.block in blocks]
            for key in {inputs[target] for target in reached}:
                mirrored(totals[key])
            saved = self.hessians({target: totals[inputs[target]] for target in reached})
            totals.clear()
            yield from ((target, saved.of(target)) for target in reached if target in owned)
            del saved
        saved = self.hessians()
        yield from ((target, saved.of(target)) for target in owned if target not in inputs)

    def collect_teacher(self, batches: Sequence[Batch]) -> None:
        """For these batches. After a resume without the saved statistics, it collects those too."""
        self.collect_hessians(teacher=True)
        lacking = self._processes.gather([self._lacks_local_teacher(batch) for batch in batches])
        if wanted := [batch for place, batch in enumerate(batches) if any(flags[place] for flags in lacking)]:
            list(self._measure({}, wanted, teacher=True))

    def teacher_keeper(self) -> Callable[[Batch, Tensor], None] | None:
        """For a pass that comes by the dense model's last hidden states, unless they are there already."""
        return self._keep_teacher if self._lacks_teacher(self.batches()) else None

    def hessians(self, inputs: dict[Target, Tensor] | None = None, tokens: int | None = None) -> SavedHessians:
        """With other covariances of the `inputs`, if given, which may be of another number of `tokens`."""
        measured = self.corpus.windows[: self.measured].numel()
        counts = TokenCounts(self.corpus.windows.numel(), tokens or measured, measured)
        return SavedHessians(self.plan, self.weights, self._statistics, counts, inputs or {}, self._trust)

    def gradients(
        self, targets: Sequence[Target], batches: Sequence[Batch], phase: str = "gradient", loss: Loss | None = None
    ) -> Iterator[tuple[Target, Hessians, Tensor | None]]:
        """Each owned target's Hessians, and the gradient of the mean loss on the batches, if they hold any window.

        They come as the backward pass reaches them, so a target may be changed at once, and need never all be held.
        """
        if not (any(target.block for target in targets) and batches[0].step_windows):
            for target, hessians in self.stream_hessians(targets, self.plan.needs_teacher):
                yield target, hessians, None
                del hessians  # before the next are made
            return
        self.collect_hessians(self.plan.needs_teacher)
        owned, saved, device = list(filter(self.weights.owns, targets)), self.hessians(), self._processes.device
        for blocks, totals in self.gradient_sums(targets, batches, phase, loss):
            for target in (target for target in owned if target.block in blocks):
                yield target, saved.of(target), moved(totals.pop((FULL_MATRIX, target.name)), device)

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

    def statistic(self, kind: Statistic, target: Target) -> Tensor:
        """Of an owned target, once it is collected."""
        return SavedStatistics(self._statistics, target, [kind])[kind]

    def input_weights(self, readers: Sequence[Target]) -> Tensor | None:
        """What each token [windows, tokens] counts for these layers, which read one input. Collective."""
        if readers[0].name not in self._balancing:
            return None
        owned = filter(self.weights.owns, readers)
        lengths = self._processes.merge({t.name: self.statistic(Statistic.GRADIENT_LENGTH, t).cpu() for t in owned})
        measured = input_weights([lengths[t.name] for t in readers], [t.rows for t in readers])
        weights = pad(measured, (0, self.corpus.windows.numel() - len(measured)), value=1.0)
        return moved(weights.view(self.corpus.windows.shape), self._processes.device)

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

    def _measure(
        self, slots: dict[Key, Slot], batches: Sequence[Batch], teacher: bool, embeddings: Sequence[Target] = ()
    ) -> Iterator[tuple[list[str], dict[Key, Tensor]]]:
        """Saves each group's statistics, and gives its blocks with those that are not to be saved."""
        tokens = batches[0].step_windows * self.corpus.windows.shape[1]
        outside = EmbeddingSums(self.weights, embeddings, tokens)

        def on_hidden(batch: Batch, hidden: Tensor) -> None:
            outside.at_head(batch, hidden)
            if teacher:
                self._keep_teacher(batch, hidden)

        watching, sampled = on_hidden if teacher or embeddings else None, self._whitening.sampled_labels
        measurement = statistics(
            self.weights.model, slots, tokens, watching, sampled, bool(embeddings), self._balancing
        )
        with self.weights.dense() if self._of_source else nullcontext(), ExitStack() as stack:
            if measurement.backward:
                self.choose_gradient_scale()
            stack.enter_context(outside.at_lookups())
            for blocks, totals in self.runner.run(measurement, batches, "calibration", "Calibrating"):
                with self.runner.progress.phase("calibration"):
                    for kind, name in list(totals):
                        finite = is_finite(totals[kind, name])
                        require(finite, f"The activations or gradients of {name} are not finite. {NON_FINITE_FIX}")
                        if self.plan.saves(kind):
                            self._keep((kind, name), totals.pop((kind, name)))
                yield blocks, totals
        for target, hessian in outside.totals().items():
            require(is_finite(hessian), f"The gradients of {target.name} are not finite. {NON_FINITE_FIX}")
            self._statistics.put(embedding_file(target), {"value": hessian})

    def _missing_embeddings(self) -> list[Target]:
        embeddings = [target for target in self.weights.targets if not target.block]
        saved = all(embedding_file(target) in self._statistics for target in filter(self.weights.owns, embeddings))
        return [] if self._processes.all(saved) else embeddings

    def _missing(self) -> dict[Key, Slot]:
        slots = {
            statistic_key(kind, target): Slot(
                statistic_shape(kind, target, self._whitening, self.corpus.windows[: self.measured].numel()),
                self.weights.owners[target.name],
                bool(target.expert_group),
            )
            for target in self.weights.targets
            if target.block
            for kind in filter(self.plan.saves, self.plan.statistics[target.name])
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
        save_statistic(self._statistics, key, total)

    def _keep_teacher(self, batch: Batch, hidden: Tensor) -> None:
        for index, states in zip(batch.indices, hidden, strict=False):
            self.cache.put(self._teacher_file(index), {"value": states.to(self.weights.dtype)})
