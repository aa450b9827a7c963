"""A method: a size to reach and five choices."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from zssvd_pl import recipes
from zssvd_pl.algorithm.choice import Choice, Statistic
from zssvd_pl.algorithm.correction import Correction, ProjectOntoGradient
from zssvd_pl.algorithm.distillation import Distillation  # noqa: F401 (so that `named` finds it)
from zssvd_pl.algorithm.quantized import Packed  # noqa: F401
from zssvd_pl.algorithm.requantization import Requantization
from zssvd_pl.algorithm.selection import RankAndBits, Selection, ZeroSum
from zssvd_pl.algorithm.storage import Factored, Storage
from zssvd_pl.algorithm.whitening import ActivationWhitening, Whitening
from zssvd_pl.compression.pipelines.base import Basic, Pipeline
from zssvd_pl.errors import ZSSVDError, require, suggestion

CHOICES: dict[str, type[Choice]] = {
    "whitening": Whitening,
    "selection": Selection,
    "correction": Correction,
    "storage": Storage,
    "pipeline": Pipeline,
}
DEFAULTS: dict[str, Any] = {
    "whitening": ActivationWhitening,
    "selection": ZeroSum,
    "correction": ProjectOntoGradient,
    "storage": Factored,
    "pipeline": Basic,
}
SIZES = ("retention", "target_bytes", "bits_per_weight", "max_kl")
DEFAULT_RETENTION, DEFAULT_BITS = 0.8, 4.25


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
    format: str | None = None
    pipeline: Pipeline = dataclasses.field(default_factory=Basic)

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
        require(
            not self.storage.quantizes or isinstance(self.selection, RankAndBits),
            f"{type(self.selection).__name__} chooses only ranks, and {type(self.storage).__name__} needs bits too; "
            "use --config mixed, or --model.selection RankAndBits.",
        )
        require(
            Statistic.OUTPUT_COVARIANCE in self.whitening.statistics or not self.takes_embeddings,
            "Only TwoSidedWhitening can weigh the embeddings against the blocks; use it, or set storage.tables false.",
        )
        require(
            Statistic.OUTPUT_COVARIANCE in self.whitening.statistics or not isinstance(self.correction, Requantization),
            "Requantization needs the Hessians of both sides; use --model.whitening TwoSidedWhitening.",
        )

    @property
    def takes_embeddings(self) -> bool:
        return self.storage.tables and (self.target_bytes is not None or self.max_kl is not None)

    def sized(self, option: str, value: Any) -> Self:
        """The same method at another size."""
        sizes: dict[str, Any] = dict.fromkeys(SIZES) | {option: value}
        return replace(self, **sizes)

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


def merged_recipes(names: Sequence[Any]) -> dict[str, dict[str, Any]]:
    config: dict[str, dict[str, Any]] = {"model": {}, "data": {}, "trainer": {}}
    for name in names:
        recipe = recipes.read(name)
        unusable = (recipe.keys() - config.keys()) | (recipe.get("trainer", {}).keys() - {"max_epochs"})
        require(not unusable, f"{name} sets {sorted(unusable)}; use `zssvd fit`, or ZSSVDModule with your own Trainer.")
        for section, values in recipe.items():
            for key, value in values.items():
                config[section][key] = overlay_choice(key, config[section].get(key), value) if key in CHOICES else value
    return config


def recipe_names(settings: dict[str, Any]) -> list[str]:
    """The shipped recipes that give exactly these choices, if any do."""
    for names in (
        ["zssvd"],
        ["best"],
        ["mixed"],
        ["trellis"],
        ["gguf"],
        ["vllm"],
        ["mixed", "int4"],
        ["zssvd", "hq"],
        ["best", "hq"],
        ["zssvd", "remap"],
    ):
        theirs = restore_choices(merged_recipes(names)["model"])
        ours = restore_choices({key: settings[key] for key in CHOICES.keys() & settings})
        if all(theirs.get(key, DEFAULTS[key]()) == ours.get(key, DEFAULTS[key]()) for key in CHOICES):
            return names
    return []
