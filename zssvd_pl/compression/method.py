"""A method: a size to reach and four choices."""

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
