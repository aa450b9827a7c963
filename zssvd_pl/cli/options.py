"""Checks of the options that several commands share."""

import torch

from zssvd_pl.errors import ZSSVDError, first_line, require


def named_device(name: str | None) -> torch.device:
    try:
        return torch.empty(0, device=name or ("cuda" if torch.cuda.is_available() else "cpu")).device
    except (RuntimeError, AssertionError) as error:
        raise ZSSVDError(f"--device {name} is not available: {first_line(error)}") from error


def require_positive(**options: int | None) -> None:
    for name, value in options.items():
        require(value is None or value >= 1, f"--{name} must be at least 1; got {value}.")
