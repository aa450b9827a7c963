"""The record of a run: what `results.json` and every checkpoint hold, as plain data."""

import functools
import math
from dataclasses import asdict, dataclass, field
from importlib import metadata
from typing import Any

from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.model.structure.targets import Structure
from zssvd_pl.portable.layout_zssvd import Schemes

_POINTS = 400
_PACKAGES = ("zssvd_pl", "torch", "lightning", "transformers", "datasets")


@dataclass
class Results:
    """docs/format.md describes the fields."""

    settings: dict[str, Any] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)
    source_config: dict[str, Any] = field(default_factory=dict)
    dense: dict[str, float] = field(default_factory=dict)
    iterations: list[dict[str, Any]] = field(default_factory=list)
    exported_iteration: int | None = None
    sizes: dict[str, float] = field(default_factory=dict)
    layers: list[dict[str, Any]] = field(default_factory=list)
    predicted_loss: list[list[float]] = field(default_factory=list)
    expected_loss: dict[str, float] = field(default_factory=dict)
    expert_tokens: dict[str, list[int]] = field(default_factory=dict)
    search: dict[str, Any] = field(default_factory=dict)
    uniform: dict[str, float] = field(default_factory=dict)
    answers: list[dict[str, str]] = field(default_factory=list)
    answer_shares: dict[str, dict[str, list[float]]] = field(default_factory=dict)
    cache_scales: dict[str, list[float]] = field(default_factory=dict)
    statistics: dict[str, Any] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    caveats: list[str] = field(default_factory=list)
    extensions: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def iteration(self) -> int:
        """The last finished iteration; 0 is the truncation, and -1 comes before it."""
        return len(self.iterations) - 1

    @property
    def setbacks(self) -> int:
        return sum(row["undone"] for row in self.iterations)

    def add_iteration(self, scores: dict[str, dict[str, float]], undone: bool = False) -> None:
        """`scores` go by the metric, and then by the set. An iteration that was undone has those of the one before."""
        self.iterations.append((self.iterations[-1] if undone else scores) | {"iteration": len(self.iterations)})
        self.iterations[-1]["undone"] = undone

    def adopt(self, saved: dict[str, Any]) -> None:
        """Continue an earlier record. The settings and fingerprints that this one has already stay."""
        merged = {name: saved[name] | getattr(self, name) for name in ("settings", "fingerprints")}
        vars(self).update(saved | merged | {"source_config": self.source_config, "exported_iteration": None})

    def set_running_sum(self, running_sum: list[float]) -> None:
        last = len(running_sum) - 1
        places = sorted({i * last // _POINTS for i in range(_POINTS + 1)})
        self.predicted_loss = [[place, running_sum[place]] for place in places]

    def set_layers(self, structure: Structure, budget: Budget, schemes: Schemes, source_bytes: int | None) -> None:
        self.layers = []
        for target in structure.targets:
            scheme, dense = schemes.get(target.name), target.rows * target.columns * budget.itemsize
            self.layers.append(
                {
                    "name": target.name,
                    "block": structure.blocks.index(target.block) if target.block else None,
                    "projection": (target.expert_group or target.name).removeprefix(f"{target.block}."),
                    "shape": [target.rows, target.columns],
                    "rank": scheme and scheme.rank,
                    "width": getattr(scheme, "width", None),
                    "bits": scheme and scheme.bits,
                    "type": getattr(scheme, "type", None),
                    "bytes": budget.size(target.rows, target.columns, scheme),
                    "dense_bytes": dense,
                }
            )
        inner = [layer for layer in self.layers if layer["block"] is not None]
        stored, dense = sum(layer["bytes"] for layer in inner), budget.dense - budget.dense_embeddings
        model_bytes = sum(layer["bytes"] for layer in self.layers) + budget.beside
        self.sizes = {
            "retention": stored / dense,
            "bits_per_weight": 8 * stored / sum(math.prod(layer["shape"]) for layer in inner),
            "model_retention": model_bytes / (budget.dense + budget.other),
            "matrix_bytes": stored,
            "dense_matrix_bytes": dense,
            "target_bytes": stored,  # the older names of those two; the option target_bytes is `model_bytes`
            "dense_target_bytes": dense,
            "model_bytes": model_bytes,
            "dense_model_bytes": budget.dense + budget.other,
        } | ({"quantized_source_bytes": source_bytes} if source_bytes else {})


_version = functools.cache(metadata.version)


def versions(*others: str) -> dict[str, str]:
    return {name: _version(name) for name in (*_PACKAGES, *others)}
