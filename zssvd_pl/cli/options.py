"""Checks of the options that several commands share."""

from zssvd_pl.errors import require


def require_positive(**options: int | None) -> None:
    for name, value in options.items():
        require(value is None or value >= 1, f"--{name} must be at least 1; got {value}.")
