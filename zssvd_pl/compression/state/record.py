"""Keeping a run's `Results` up to date."""

from dataclasses import dataclass
from typing import Any

from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.state.results import Results, versions
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.runtime.progress import Progress


@dataclass(frozen=True)
class Record:
    results: Results
    plan: Plan
    weights: Weights
    progress: Progress
    quantized_source_bytes: int | None

    @property
    def allowed(self) -> int:
        """The bytes that the targets may take: as planned, or as the search for `max_kl` has found."""
        return int(self.results.search.get("allowed", self.plan.budget.allowed))

    def sizes(self) -> dict[str, float]:
        self.results.set_layers(
            self.plan.structure, self.plan.budget, self.weights.schemes, self.quantized_source_bytes
        )
        return self.results.sizes

    def report(self) -> dict[str, Any]:
        """Everything, as plain data."""
        results = self.results
        self.sizes()
        results.seconds, results.notices = dict(self.progress.seconds), list(self.progress.notices)
        results.versions = versions()
        return results.as_dict()
