"""The choices that ship: their defaults, and reading them from recipes and saved settings."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from zssvd_pl import recipes
from zssvd_pl.algorithm import quantized, runtime_storages
from zssvd_pl.algorithm.selection import ZeroSum
from zssvd_pl.algorithm.storage import Factored, Storage
from zssvd_pl.algorithm.whitening import ActivationWhitening
from zssvd_pl.baselines import asvd, bonsai, dip_svd, dobi_svd, scored_pruning, slice_gpt, svd_llm
from zssvd_pl.compression.allocation import rank_and_width, uniform_width
from zssvd_pl.compression.corrections import distillation, requantization
from zssvd_pl.compression.corrections.one_step import ProjectOntoGradient
from zssvd_pl.compression.pipelines import reconstruction
from zssvd_pl.compression.pipelines.base import Basic
from zssvd_pl.compression.plan.method import CHOICES, SIZES, Method
from zssvd_pl.errors import ZSSVDError, require, suggestion

CATALOGUE = (
    quantized,
    runtime_storages,
    distillation,
    requantization,
    reconstruction,
    rank_and_width,
    uniform_width,
    asvd,
    dip_svd,
    dobi_svd,
    svd_llm,
    scored_pruning,
    bonsai,
    slice_gpt,
)  # known by import
SECTIONS = ("model", "data", "trainer")
Settings = dict[str, dict[str, Any]]  # as in a config file
DEFAULTS: dict[str, Any] = {
    "whitening": ActivationWhitening,
    "selection": ZeroSum,
    "correction": ProjectOntoGradient,
    "storage": Factored,
    "pipeline": Basic,
}
_NAMED = "zssvd best pruned mixed trellis gguf vllm mlx nvfp4 fp8".split()  # noqa: SIM905  # that a card may name
_NAMED += ["nvfp4 w4a4", "mixed int4", "zssvd hq", "best hq", "zssvd remap"]


def make_method(**settings: Any) -> Method:
    """With the default for each choice that is None, and the storage's own size if none is given."""
    settings |= {name: settings[name] or default() for name, default in DEFAULTS.items()}
    if all(settings[name] is None for name in SIZES):
        settings.update([getattr(settings["storage"], "default_size", Storage.default_size)])
    for name in ("include", "exclude"):
        settings[name] = [settings[name]] if isinstance(settings[name], str) else list(settings[name] or [])
    return Method(**settings)


def restore_choices(settings: dict[str, Any]) -> dict[str, Any]:
    """Turn described choices back into objects, and leave the other settings as they are."""
    return {name: CHOICES[name].restore(value) if name in CHOICES else value for name, value in settings.items()}


def overlay_choice(key: str, before: dict[str, Any] | None, value: Any) -> dict[str, Any]:
    """Lay one setting of a choice over the earlier ones.

    Arguments that were given carry over to a new class that takes them, so overlays combine in any order. The
    old class's defaults never do. It imports the user's own class, so it is not for a checkpoint's settings.
    """
    before = before or {"class_path": DEFAULTS[key].__name__, "init_args": {}}
    value = dict(value) if isinstance(value, dict) else {"class_path": value or DEFAULTS[key].__name__}
    kind = CHOICES[key].named(CHOICES[key].imported(str(value.pop("class_path", before["class_path"]))))
    name, takes = kind.class_path(), {field.name: field.type for field in fields(kind)}  # type: ignore[arg-type]
    given = (value.pop("init_args", None) or {}) | value
    for argument, setting in given.items():
        if argument not in takes:
            raise ZSSVDError(f"The {key} {name} has no option {argument}.{suggestion(argument, list(takes))}")
        if isinstance(setting, str) and takes[argument] in (float, float | None):
            with contextlib.suppress(ValueError):
                given[argument] = float(setting)  # YAML reads 1e-3 as text
    kept = {argument: setting for argument, setting in before["init_args"].items() if argument in takes}
    return {"class_path": name, "init_args": kept | given}


def overlaid(*layers: Mapping[str, Any]) -> Settings:
    """Later ones win."""
    found: Settings = {section: {} for section in SECTIONS}
    for layer in layers:
        unknown = layer.keys() - found.keys()
        require(not unknown, f"{min(unknown, default='')} is no section of a config; there are {', '.join(SECTIONS)}.")
        for section, values in layer.items():
            for key, value in values.items():
                found[section][key] = overlay_choice(key, found[section].get(key), value) if key in CHOICES else value
    return found


def merged_recipes(names: Sequence[Any]) -> Settings:
    for name, recipe in (read := {name: recipes.read(name) for name in names}).items():
        unusable = (recipe.keys() - SECTIONS) | (recipe.get("trainer", {}).keys() - {"max_epochs"})
        require(not unusable, f"{name} sets {sorted(unusable)}; use `zssvd fit`, or ZSSVDModule with your own Trainer.")
    return overlaid(*(read[name] for name in names))


def recipe_names(settings: dict[str, Any]) -> list[str]:
    """The shipped recipes that give exactly these choices, if any do."""
    ours = _choices_in(settings)
    return next((names.split() for names in _NAMED if _choices_of(names) == ours), [])


@functools.cache
def _choices_of(names: str) -> dict[str, Any]:
    return _choices_in(merged_recipes(names.split())["model"])


def _choices_in(settings: dict[str, Any]) -> dict[str, Any]:
    return {key: kind.restore(settings[key]) if key in settings else DEFAULTS[key]() for key, kind in CHOICES.items()}
