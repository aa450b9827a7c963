"""A method: a size to reach and five choices."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from zssvd_pl.algorithm.choice import Choice, Statistic
from zssvd_pl.algorithm.selection import Selection
from zssvd_pl.algorithm.storage import Storage
from zssvd_pl.algorithm.whitening import Whitening
from zssvd_pl.compression.corrections.base import Correction
from zssvd_pl.compression.pipelines.base import Pipeline
from zssvd_pl.errors import ZSSVDError, require

CHOICES: dict[str, type[Choice]] = {
    "whitening": Whitening,
    "selection": Selection,
    "correction": Correction,
    "storage": Storage,
    "pipeline": Pipeline,
}
SIZES = ("retention", "target_bytes", "bits_per_weight", "max_kl")
_NEEDS = {
    "bits": "bits too; use --config mixed, or --model.selection RankAndBits",
    "rank": "ranks; use --model.storage Unfactored, and compress the pruned model in a second run",
    "width": "widths; use --config pruned, or --model.selection UniformWidth",
}


@dataclass(frozen=True)
class Method:
    """Every setting of the module that changes the result."""

    retention: float | None
    target_bytes: int | None
    bits_per_weight: float | None
    max_kl: float | None
    whitening: Whitening
    selection: Selection
    correction: Correction
    storage: Storage
    include: list[str]
    exclude: list[str]
    format: str | None
    pipeline: Pipeline

    def __post_init__(self) -> None:
        given = [f"--model.{name}" for name in SIZES if getattr(self, name) is not None]
        require(len(given) == 1, f"Set {' or '.join(given[:2])}, not both.")
        bits = self.bits_per_weight
        require(bits is None or 0 < bits <= 64, f"--model.bits_per_weight must be above 0 and at most 64; got {bits}.")
        require(
            self.retention is None or 0 < self.retention <= 1,
            f"--model.retention is the share that is kept, above 0 and at most 1; got {self.retention}.",
        )
        require(
            self.max_kl is None or 0 < self.max_kl < math.inf, f"--model.max_kl must be above 0; got {self.max_kl}."
        )
        for name, kind in CHOICES.items():
            choice = getattr(self, name)
            require(isinstance(choice, kind), f"{name} must be an instance of a {kind.__name__} class; got {choice!r}.")
        selection, storage = type(self.selection).__name__, type(self.storage).__name__
        if lacking := self.storage.varies - self.selection.chooses:
            chosen = " and ".join(sorted(self.selection.chooses)).replace("rank", "ranks")
            raise ZSSVDError(f"{selection} chooses only {chosen}, and {storage} needs {_NEEDS[min(lacking)]}.")
        require(
            self.prunes or "width" not in self.storage.varies,
            "A pruned model's budget cannot be spent anew; set --model.correction.recompute false.",
        )
        require(
            Statistic.OUTPUT_COVARIANCE in self.whitening.statistics or not self.takes_embeddings,
            "Only TwoSidedWhitening can weigh the embeddings against the blocks; use it, or set storage.tables false.",
        )
        require(
            {*self.correction.statistics} <= {*self.whitening.statistics},
            f"{type(self.correction).__name__} needs both Hessians; use --model.whitening TwoSidedWhitening.",
        )

    @property
    def takes_embeddings(self) -> bool:
        return self.storage.tables and (self.target_bytes is not None or self.max_kl is not None)

    @property
    def prunes(self) -> bool:
        return "width" in self.selection.chooses and self.storage.prunable and not self.correction.recompute

    def sized(self, option: str, value: Any) -> Self:
        """The same method at another size."""
        sizes: dict[str, Any] = dict.fromkeys(SIZES) | {option: value}
        return replace(self, **sizes)

    def describe(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value.describe() if name in CHOICES else value for name, value in values.items()}
