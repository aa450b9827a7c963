"""The shipped YAML files, by name."""

from pathlib import Path
from typing import Any

import yaml

from zssvd_pl.errors import ZSSVDError, require, suggestion


def folder() -> Path:
    """Inside the package when it came from a wheel, and beside it in a checkout."""
    package = Path(__file__).parent
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def names() -> list[str]:
    return sorted(file.relative_to(folder()).with_suffix("").as_posix() for file in folder().rglob("*.yaml"))


def find(name: str | Path) -> Path:
    """A file on disk, or else the recipe that `best`, `best.yaml` or `configs/best.yaml` names."""
    if Path(name).is_file():
        return Path(name)
    short = Path(name).as_posix().removeprefix("configs/").removesuffix(".yaml")
    if short in names():
        return folder() / f"{short}.yaml"
    raise ZSSVDError(f"{name} is neither a file nor a shipped recipe.{suggestion(short, names())}")


def read(name: str | Path) -> dict[str, Any]:
    try:
        config = yaml.safe_load(find(name).read_bytes()) or {}
    except (OSError, yaml.YAMLError) as error:
        raise ZSSVDError(f"Cannot read the config {name}: {' '.join(str(error).split())}") from error
    require(isinstance(config, dict), f"{name} must hold sections such as `model:`, `data:` and `trainer:`.")
    return {section: values for section, values in config.items() if values is not None}
