"""Keeping the iteration that did best on the held-out text within reach."""

import math
import statistics
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.state.checkpoint_format import KEY, file_name, read_checkpoint, snapshot_of
from zssvd_pl.compression.state.results import Results
from zssvd_pl.compression.state.weights import Snapshot, Weights
from zssvd_pl.data.datamodule import ALL_HELD_OUT, HELD_OUT
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.runtime.progress import Progress


class BestIteration:
    def __init__(self, method: Method, results: Results, weights: Weights, progress: Progress) -> None:
        self._method, self._results, self._weights, self._progress = method, results, weights, progress
        self._kept: tuple[int, Snapshot] | None = None

    def score(self, iteration: int) -> float:
        return self.judged(self._results.iterations[iteration])

    def judged(self, scores: Mapping[str, Any]) -> float:
        """Lower is better, and whatever breaks `max_kl` is infinitely bad."""
        method = self._method
        broken = method.max_kl is not None and scores["kl"][HELD_OUT] > method.max_kl
        return math.inf if broken else self._held_out(scores, method.correction.judge)

    def _held_out(self, scores: Mapping[str, Any], metric: str) -> float:
        """Both kinds of text count alike, if the run has had both from its start."""
        common = scores[metric].keys() & [*self._results.iterations, scores][0][metric]
        return statistics.fmean(scores[metric][name] for name in ALL_HELD_OUT if name in common)

    def keep_or_undo(self, scores: Mapping[str, Any]) -> bool:
        """Whether the iteration that ended in these scores is undone. Collective."""
        correction, before = self._method.correction, self._results.iteration
        if not (correction.undoes_setbacks and self.judged(scores) > self.score(before)):
            return False
        judge = correction.judge if self.judged(scores) < math.inf else "kl"
        self.bring_back()
        self._progress.notice(
            f"Iteration {before + 1} raised the held-out {judge.replace('kl', 'KL')} to "
            f"{self._held_out(scores, judge):.5g} and was undone; later ones take smaller steps."
        )
        return True

    def protect(self) -> None:
        """Before the weights change, set them aside if no earlier iteration was better."""
        if self._is_current():
            self._kept = None  # frees its room for the new one
            self._kept = self._results.iteration, self._weights.snapshot()

    def recover(self, folder: Path) -> None:
        """After a resume, find the best iteration among the checkpoints in `folder`. Collective."""
        best = min(range(self._results.iteration + 1), key=self.score)
        if self.score(best) == self.score(self._results.iteration):
            return
        path = folder / file_name(best)
        try:
            checkpoint = read_checkpoint(path)
            usable = checkpoint[KEY]["results"]["iterations"] == self._results.iterations[: best + 1]
        except ZSSVDError:
            usable = False
        if self._weights.processes.all(usable):
            self._kept = best, snapshot_of(checkpoint)
        else:
            self._progress.notice(
                f"Iteration {best} was the best, but cannot be exported: {path} is missing or damaged."
            )

    def bring_back(self) -> int:
        """Return to the best weights that are at hand, and give their iteration. Collective."""
        if self._kept is None or self._is_current():
            return self._results.iteration
        self._weights.restore(self._kept[1])
        return self._kept[0]

    def _is_current(self) -> bool:
        return self._kept is None or self.score(self._results.iteration) < self.score(self._kept[0])
