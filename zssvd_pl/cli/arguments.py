"""Rewrites a command line for LightningCLI: recipes by name, a checkpoint's settings, and overlaid choices."""

import contextlib
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from zssvd_pl import recipes
from zssvd_pl.choices import SECTIONS, overlay_choice
from zssvd_pl.compression.plan.method import CHOICES
from zssvd_pl.compression.state.checkpoint_format import KEY, newest_intact, read_checkpoint
from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.trainer import DEFAULT_RUN

Pairs = list[tuple[str, str | None]]  # options, with their values


def resolve(arguments: list[str]) -> list[str]:
    """The choices are taken out and given once, last. The parser would carry one class's defaults into the next."""
    options = pairs_of(arguments)
    asked = checkpoint_in(arguments)
    path = asked and str((asked.name == "last.ckpt" and newest_intact(asked.parent)) or asked)
    choices: dict[str, Any] = {}

    def without_choices(config: dict[str, Any]) -> str:
        model = config.get("model")
        for key in CHOICES.keys() & (model if isinstance(model, dict) else {}):
            choices[key] = overlay_choice(key, choices.get(key), config["model"].pop(key))
        return f"--config={as_yaml({name: part for name, part in config.items() if part != {}})}"

    def overlay(options: Pairs) -> Iterator[str]:
        for option, value in options:
            section, key, *rest = [*option.split("."), ""]
            if value is None:
                yield option
            elif option in ("-c", "--config"):
                yield without_choices(recipes.read(value))
            elif section == "--model" and key in CHOICES:
                argument = next((part for part in rest if part != "init_args"), "")
                setting = {argument: parsed_yaml(option, value)} if argument else parsed_yaml(option, value)
                setting = setting if argument != "class_path" else setting["class_path"]
                choices[key] = overlay_choice(key, choices.get(key), setting)
            elif option == "--prompts":
                yield f"--data.prompts={value}"
            else:
                yield f"{option}={path if option == '--ckpt_path' else value}"

    resolved = []
    if path:
        saved = _saved_config(Path(path))
        for pair in options:  # which imports the classes that the user names, and the checkpoint may name no others
            with contextlib.suppress(ZSSVDError):
                list(overlay([pair]))
        choices.clear()
        for key in CHOICES.keys() & saved["model"]:
            saved["model"][key]["class_path"] = CHOICES[key].named(saved["model"][key]["class_path"]).class_path()
        resolved.append(without_choices(saved))
    resolved += overlay(options)
    for key, choice in choices.items():
        kind = CHOICES[key].named(choice["class_path"])
        resolved.append(f"--model.{key}={as_yaml(choice | {'class_path': f'{kind.__module__}.{kind.__name__}'})}")
    return resolved


def checkpoint_in(arguments: list[str]) -> Path | None:
    options = dict(pairs_of(arguments))
    if options.get("--ckpt_path") == "last":
        return Path(options.get("--trainer.default_root_dir") or DEFAULT_RUN, "checkpoints", "last.ckpt")
    return Path(path) if (path := options.get("--ckpt_path")) else None


def as_yaml(value: Any) -> str:
    """One line of JSON that reads the same as YAML, which has other escapes for what is not ASCII."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    return re.sub(r"[^ -~]", lambda match: f"\\U{ord(match[0]):08x}", text)


def pairs_of(arguments: list[str]) -> Pairs:
    pairs: Pairs = []
    for before, argument in itertools.pairwise(["", *arguments]):
        if argument.startswith("--") or argument == "-c":
            option, equals, value = argument.partition("=")
            pairs.append((option, value if equals else None))
        else:
            require(
                pairs and pairs[-1] == (before, None), f"{argument} belongs to no option; write a list as '[a, b]'."
            )
            pairs[-1] = before, argument
    return pairs


def joined(pairs: Pairs) -> list[str]:
    return [
        option if value is None else f"{'--config' if option == '-c' else option}={value}" for option, value in pairs
    ]


def given_keys(pairs: Pairs) -> dict[str, set[str]]:
    """Those of each section that the options set, themselves or in a config."""
    found = {section: set[str]() for section in SECTIONS}
    for option, value in pairs:
        section, _, key = ("data.prompts" if option == "--prompts" else option.lstrip("-")).partition(".")
        if option in ("-c", "--config") and value:
            config = recipes.read(value)
        elif section in found and not key:  # a file or a mapping for the whole section
            config = {
                section: recipes.read(str(value)) if Path(str(value)).is_file() else parsed_yaml(option, str(value))
            }
        else:
            config = {section: [key]}
        for part, keys in found.items():
            keys.update(re.split("[.+]", name)[0] for name in config.get(part, ()))
    return found


def parsed_yaml(option: str, value: str) -> Any:
    try:
        return yaml.safe_load(value)
    except yaml.YAMLError as error:
        raise ZSSVDError(f"{option} {value} is not valid YAML; check its brackets and quotes.") from error


def _saved_config(path: Path) -> dict[str, Any]:
    """A checkpoint's settings."""
    settings = read_checkpoint(path, verify=False)[KEY]["results"]["settings"]
    data = {key: value for key, value in settings["data"].items() if value is not None}
    data["evaluation"] = [source for source in data["evaluation"] if source is not None]
    trainer = {key: settings["trainer"][key] for key in ("max_epochs", "precision")}
    if path.absolute().parent.name == "checkpoints":
        trainer["default_root_dir"] = str(path.absolute().parents[1])
    return {"model": settings["model"], "data": data, "trainer": trainer}
