"""Scoring a model on its evaluation sets, against the dense model.

The dense model runs once, and its last hidden states wait off the device, so no second model is ever there.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.evaluation.answers import Answer
from zssvd_pl.evaluation.scores import Scored, Scores, by_metric
from zssvd_pl.model.passes.cache_rounding import CacheRounding
from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.runner import BlockRunner, Measurement
from zssvd_pl.runtime.batches import Batch, share
from zssvd_pl.runtime.devices import moved

_BATCHES_PER_STEP = 16  # they share one onloading of each block


@dataclass
class DenseScores:
    """The dense model's perplexity on each set, its last hidden states by the set and the batch, and its answers."""

    perplexity: dict[str, float] = field(default_factory=dict)
    states: dict[tuple[str, tuple[int, ...]], Tensor] = field(default_factory=dict)
    answers: list[dict[str, str]] = field(default_factory=list)
    whole_answers: list[Answer] = field(default_factory=list)


class Validation:
    """A round is `begin`, then `step` for each set's `steps`, then `end`. All of them are collective.

    Attributes:
        latest: The scores of the last round, until somebody takes them.
        dense: Filled in when it is first needed. Runs on the same model and sets may share it.
        cache: Rounds the compressed model's keys and values, if its runtime will.
    """

    def __init__(self, weights: Weights, runner: BlockRunner, sets: Mapping[str, Tensor], batch_size: int) -> None:
        self.sets, self.latest = sets, Scored()
        self._weights, self._runner, self._batch_size = weights, runner, batch_size
        self._model, self._processes = weights.model, weights.processes
        self.dense, self.cache = DenseScores(), CacheRounding(weights.model.model)
        self._scores: dict[str, Scores] = {}

    def steps(self, name: str) -> list[list[Batch]]:
        batches = share(self.sets[name], self._processes, self._batch_size)
        return [batches[start : start + _BATCHES_PER_STEP] for start in range(0, len(batches), _BATCHES_PER_STEP)]

    def dense_perplexity(self) -> dict[str, float]:
        if lacking := [name for name in self.sets if name not in self.dense.perplexity]:
            scores = {name: Scores(self._model, self._processes) for name in lacking}

            def keep(name: str, batch: Batch, ids: Tensor, hidden: Tensor) -> None:
                scores[name].update(ids, hidden)
                self.dense.states[name, batch.indices] = self._weights.workspace.offload(hidden)

            with self._weights.dense():
                for name, batches in self._all_steps(lacking, "Evaluating the dense model"):
                    self._pass(name, batches, keep)
                self.dense.perplexity |= by_metric(scores)["perplexity"]
        return {name: self.dense.perplexity[name] for name in self.sets}

    def begin(self, names: Iterable[str] = ()) -> None:
        """A round over the named sets, or else all."""
        self.dense_perplexity()
        self._scores = {
            name: Scores(self._model, self._processes, Head(self._model).dense_logits) for name in names or self.sets
        }

    def step(self, name: str, batches: Sequence[Batch]) -> None:
        def compare(name: str, batch: Batch, ids: Tensor, hidden: Tensor) -> None:
            self._scores[name].update(ids, hidden, moved(self.dense.states[name, batch.indices], ids.device))

        with self.cache.rounding():
            self._pass(name, batches, compare)

    def end(self) -> Scored:
        self.latest = by_metric(self._scores)
        return self.latest

    def take(self, label: str, *names: str) -> Scored:
        """The scores of the round that has just ended, or without one those of a new round."""
        if not self.latest:
            self.begin(names)
            for name, batches in self._all_steps(self._scores, label):
                self.step(name, batches)
            self.end()
        scored, self.latest = self.latest, {}
        return scored

    def _all_steps(self, names: Iterable[str], label: str) -> Iterable[tuple[str, list[Batch]]]:
        return self._runner.progress.track([(name, step) for name in names for step in self.steps(name)], label)

    def _pass(self, name: str, batches: Sequence[Batch], use: Callable[[str, Batch, Tensor, Tensor], None]) -> None:
        def at_head(batch: Batch, ids: Tensor, hidden: Tensor) -> None:
            if batch.indices:
                use(name, batch, ids, hidden)

        list(self._runner.run(Measurement(at_head=at_head), batches, "evaluation"))
