"""A method, which is a size to reach and four choices, and the budget that it gives on one model."""

import contextlib
from dataclasses import dataclass, fields
from typing import Any

from zssvd_pl.algorithm.choice import Choice
from zssvd_pl.algorithm.correction import Correction, ProjectOntoGradient
from zssvd_pl.algorithm.distillation import Distillation  # noqa: F401 (so that `named` finds it)
from zssvd_pl.algorithm.selection import Selection, ZeroSum
from zssvd_pl.algorithm.storage import Factored, Storage
from zssvd_pl.algorithm.whitening import ActivationWhitening, Whitening
from zssvd_pl.errors import ZSSVDError, require, suggestion
from zssvd_pl.model.source import stored_size
from zssvd_pl.model.structure import Target

CHOICES: dict[str, type[Choice]] = {
    "whitening": Whitening,
    "selection": Selection,
    "correction": Correction,
    "storage": Storage,
}
DEFAULTS: dict[str, Any] = {
    "whitening": ActivationWhitening,
    "selection": ZeroSum,
    "correction": ProjectOntoGradient,
    "storage": Factored,
}
DEFAULT_RETENTION = 0.8


@dataclass(frozen=True)
class Method:
    """Every setting of the module that changes the result."""

    retention: float | None
    target_bytes: int | None
    whitening: Whitening
    selection: Selection
    correction: Correction
    storage: Storage
    include: list[str]
    exclude: list[str]

    def __post_init__(self) -> None:
        require(None in (self.retention, self.target_bytes), "Set --model.retention or --model.target_bytes, not both.")
        require(
            self.retention is None or 0 < self.retention <= 1,
            f"--model.retention is the share that is kept, above 0 and at most 1; got {self.retention}.",
        )
        for name, kind in CHOICES.items():
            choice = getattr(self, name)
            require(isinstance(choice, kind), f"{name} must be an instance of a {kind.__name__} class; got {choice!r}.")

    def describe(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value.describe() if name in CHOICES else value for name, value in values.items()}


def restore_choices(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn described choices back into objects, and leave the other settings as they are."""
    return {name: CHOICES[name].restore(value) if name in CHOICES else value for name, value in settings.items()}


def overlay_choice(key: str, before: dict[str, Any] | None, value: Any) -> dict[str, Any]:
    """Lay one setting of a choice over the earlier ones.

    Arguments that were given carry over to a new class that takes them, so overlays combine in any order. The
    old class's defaults never do.
    """
    before = before or {"class_path": DEFAULTS[key].__name__, "init_args": {}}
    value = dict(value) if isinstance(value, dict) else {"class_path": value or DEFAULTS[key].__name__}
    name = str(value.pop("class_path", before["class_path"])).rpartition(".")[2]
    takes = {field.name: field.type for field in fields(CHOICES[key].named(name))}  # type: ignore[arg-type]
    given = (value.pop("init_args", None) or {}) | value
    for argument, setting in given.items():
        if argument not in takes:
            raise ZSSVDError(f"The {key} {name} has no option {argument}.{suggestion(argument, list(takes))}")
        if isinstance(setting, str) and takes[argument] in (float, float | None):
            with contextlib.suppress(ValueError):
                given[argument] = float(setting)  # YAML reads 1e-3 as text
    kept = {argument: setting for argument, setting in before["init_args"].items() if argument in takes}
    return {"class_path": name, "init_args": kept | given}


class Budget:
    """Sizes in bytes: of the dense targets, of everything else, and what the targets may take."""

    def __init__(self, method: Method, model: Any, targets: list[Target]) -> None:
        self.itemsize: int = model.dtype.itemsize
        self.costs = {
            target.name: method.storage.costs(target.rows, target.columns, self.itemsize) for target in targets
        }
        self.dense = sum(target.weight(model).nbytes for target in targets)
        self.other = stored_size(model) - self.dense
        if method.target_bytes is None:
            self.allowed = int((method.retention or DEFAULT_RETENTION) * self.dense)
        else:
            self.allowed = method.target_bytes - self.other
        self._method = method
        self.check_reachable(targets)

    @property
    def expected(self) -> int:
        """About what the targets will take: less than allowed if they fit without losing any component."""
        return min(self.allowed, sum(cost.sizes[-1] for cost in self.costs.values()))

    def check_reachable(self, reducible: list[Target]) -> int:
        """What the `reducible` targets may take when the others stay dense."""
        names = {target.name for target in reducible}
        fixed = sum(cost.sizes[-1] for name, cost in self.costs.items() if name not in names)
        costs = [self.costs[target.name] for target in reducible]
        least = fixed + self._method.selection.smallest_size(costs, self.allowed - fixed)
        if self._method.target_bytes is None:
            problem = (
                f"--model.retention {self._method.retention} cannot be reached; the least is {least / self.dense:.4f}"
            )
        else:
            problem = (
                f"--model.target_bytes {self._method.target_bytes} cannot be reached; the least is {least + self.other}"
            )
        require(least <= self.allowed, f"{problem}. Raise it, or lower the selection's floor or the rank multiple.")
        return self.allowed - fixed
