"""What a release is asked to be. Each setting has one value, and all that needs no model is checked here."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from zssvd_pl import recipes
from zssvd_pl.choices import Settings, overlaid
from zssvd_pl.compression.plan.method import CHOICES, SIZES
from zssvd_pl.data.sources import members
from zssvd_pl.errors import require
from zssvd_pl.export.base import Exporter
from zssvd_pl.export.folder import PortableFolder
from zssvd_pl.release.runtimes import Runtime, runtime_named
from zssvd_pl.release.sizing import KL, spelt
from zssvd_pl.report.card import shown_name
from zssvd_pl.runtime.files import absolute_if_local
from zssvd_pl.runtime.sizes import parse_size

_STANDS_FOR = {("model", name): "--size" for name in SIZES} | {("model", "max_kl"): "--max_kl"}
_STANDS_FOR |= {("trainer", "default_root_dir"): "--output"}


class Request(NamedTuple):
    """`stem` begins the name of each file. `settings` are those of `fit` that all sizes have."""

    runtime: Runtime
    sizes: list[str]
    fits: int | None
    folder: Path
    stem: str
    settings: Settings

    @property
    def writes_text(self) -> bool:
        return "calibration" not in self.settings["data"]

    @classmethod
    def of(
        cls,
        model: str | os.PathLike,
        runtime_name: str,
        sizes: str | Sequence[str],
        fits: int | str | None,
        max_kl: float | None,
        text: Any,
        output: str | os.PathLike | None,
        layers: Sequence[Settings],
    ) -> "Request":
        runtime, model = runtime_named(runtime_name), absolute_if_local(model)
        listed = [
            spelt(size) for some in ([sizes] if isinstance(sizes, str) else sizes) for size in str(some).split(",")
        ]
        ways = [
            name for name, given in {"--size": listed, "--fits": fits, "--max_kl": max_kl is not None}.items() if given
        ]
        require(len(ways) < 2, f"Give {' or '.join(ways[:2])}, not both.")
        require(max_kl is None or 0 < max_kl < math.inf, f"--max_kl must be above 0; got {max_kl}.")
        listed += [f"{KL}{max_kl:g}"] if max_kl else []
        given = overlaid(*({part: _without_choices(values) for part, values in layer.items()} for layer in layers))
        _require_one_value(given, model, text)
        ours: Settings = {"model": {"name_or_path": model}, "data": {}}
        if text is not None:
            ours["data"] = {"calibration": _checked(text), "align_chats": True}
        elif "calibration" not in given["data"]:
            ours["data"] = {"generated_share": 0, "evaluation": []}
        recipe = overlaid(recipes.read(runtime.recipe))
        settings = overlaid(recipe, ours, *layers, {"model": {"name_or_path": model}})
        _require_runs_there(settings["model"], recipe["model"], runtime, runtime_name)
        stem = file_stem(shown_name(model))
        folder = Path(output or f"{stem}-{runtime.suffix}").expanduser().resolve()
        labels, memory = list(dict.fromkeys(listed)) or [runtime.default_size], fits and parse_size(fits, "--fits")
        return cls(runtime, labels, memory or None, folder, stem, settings)


def file_stem(model: str) -> str:
    """Without a type of its own, by which the hub would otherwise label every file."""
    name = re.sub(r"([.-](I?Q\d\w*|B?F16|F32))?(-\d{5}-of-\d{5})?\.gguf$", "", Path(model).name, flags=re.IGNORECASE)
    return re.sub(r"[^\w.-]+", "-", name).strip("-.") or "model"


def _without_choices(values: dict[str, Any]) -> dict[str, Any]:
    """Their options mean something only over the recipe."""
    return {key: value for key, value in values.items() if key not in CHOICES}


def _checked(text: Any) -> Any:
    """A list of strings would be taken for the text itself, if one of them named no source."""
    if isinstance(text, os.PathLike):
        return os.fspath(text)
    if isinstance(text, list | tuple) and all(isinstance(one, str | os.PathLike) for one in text):
        text = list(map(os.fspath, text))
        if any(members([one]) == [one] for one in text) or not any(" " in one for one in text):
            for one in text[1:] and text:
                require(members([one]) == [one], f"--text {one} does not exist; a dataset on the hub is OWNER/NAME.")
            return text if text[1:] or not text else text[0]
    return text


def _require_one_value(given: Settings, model: str, text: Any) -> None:
    fix = "take that out of the options and the config files."
    for (section, key), option in _STANDS_FOR.items():
        value = given[section].get(key)
        require(value is None, f"{option} stands for --{section}.{key}, which is set to {value} too; {fix}")
    named = given["model"].get("name_or_path") or model
    require(absolute_if_local(named) == model, f"MODEL is {model}, but --model.name_or_path is {named}; {fix}")
    calibration = given["data"].get("calibration", text)
    require(text is None or calibration is text, f"--text stands for --data.calibration, which is set too; {fix}")


def _require_runs_there(model: dict[str, Any], recipe: dict[str, Any], runtime: Runtime, name: str) -> None:
    ours, theirs = (Exporter.named(one.get("format") or PortableFolder.name) for one in (recipe, model))
    fix = "take it out of the options and the config files, or use `zssvd fit`."
    require(
        ours.output == theirs.output,
        f"--for {name} needs the format {ours.name}, but --model.format is {model.get('format')}; {fix}",
    )
    require(model.get("require_format", True), f"--for {name} needs its format, so --model.require_format; {fix}")
    wanted, found = recipe["storage"]["class_path"], model["storage"]["class_path"]
    require(
        wanted == found or not runtime.names_storage,
        f"--for {name} needs the storage {wanted}, but --model.storage is {found}; {fix}",
    )
