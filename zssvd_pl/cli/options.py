"""The options that several commands share."""

from typing import Any, Literal

from zssvd_pl.errors import require
from zssvd_pl.model.folder import load_model
from zssvd_pl.runtime.devices import HOST

DType = Literal["auto", "bfloat16", "float16", "float32"]


def require_positive(**options: int | None) -> None:
    for name, value in options.items():
        require(value is None or value >= 1, f"--{name} must be at least 1; got {value}.")


def load_on_host(name: str, trust_remote_code: bool, revision: str | None, **options: Any) -> Any:
    with HOST:
        return load_model(name, trust_remote_code, revision=revision, **options)
