"""The record of a run: what `results.json` and every checkpoint hold, as plain data."""

import functools
from dataclasses import asdict, dataclass, field
from importlib import metadata
from typing import Any

from zssvd_pl.compression.method import Budget
from zssvd_pl.model.export import Forms
from zssvd_pl.model.structure import Structure

_POINTS = 400
_PACKAGES = ("zssvd_pl", "torch", "lightning", "transformers", "datasets")


@dataclass
class Results:
    """docs/format.md describes the fields."""

    settings: dict[str, Any] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)
    dense: dict[str, float] = field(default_factory=dict)
    iterations: list[dict[str, Any]] = field(default_factory=list)
    exported_iteration: int | None = None
    sizes: dict[str, float] = field(default_factory=dict)
    layers: list[dict[str, Any]] = field(default_factory=list)
    predicted_loss: list[list[float]] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def best_iteration(self, judge: str) -> int:
        """The iteration with the lowest perplexity on the set `judge`; the earliest of equals."""
        return int(min(self.iterations, key=lambda row: row["perplexity"][judge])["iteration"])

    def set_running_sum(self, running_sum: list[float]) -> None:
        last = len(running_sum) - 1
        places = sorted({i * last // _POINTS for i in range(_POINTS + 1)})
        self.predicted_loss = [[place, running_sum[place]] for place in places]

    def set_layers(self, structure: Structure, budget: Budget, forms: Forms) -> None:
        self.layers = []
        for target in structure.targets:
            rank = forms.get(target.name, {}).get("rank")
            costs = budget.costs[target.name]
            self.layers.append(
                {
                    "name": target.name,
                    "block": structure.blocks.index(target.block),
                    "projection": target.name.removeprefix(f"{target.block}."),
                    "shape": [target.rows, target.columns],
                    "rank": rank,
                    "bytes": costs.size(rank) if rank else costs.sizes[-1],
                    "dense_bytes": target.rows * target.columns * budget.itemsize,
                }
            )
        stored = sum(layer["bytes"] for layer in self.layers)
        self.sizes = {
            "retention": stored / budget.dense,
            "model_retention": (stored + budget.other) / (budget.dense + budget.other),
            "target_bytes": stored,
            "dense_target_bytes": budget.dense,
            "model_bytes": stored + budget.other,
            "dense_model_bytes": budget.dense + budget.other,
        }


_version = functools.cache(metadata.version)


def versions(*others: str) -> dict[str, str]:
    return {name: _version(name) for name in (*_PACKAGES, *others)}
