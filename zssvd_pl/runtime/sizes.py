"""Numbers of bytes, as people write them."""

import re

from zssvd_pl.errors import ZSSVDError


def parse_size(size: int | str, option: str) -> int:
    """Bytes from a number, or from text such as '2GB' or '1.5 GiB'."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?(?:e\+?\d+)?) *(?:([kmgt])(i)?)?b?", str(size).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ZSSVDError(f"{option} must be a positive size such as 2GB or 512MiB; got {size!r}.")
    return round(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def format_size(size: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.{2 if size < 10 * scale else 1}f} {unit}"
    return f"{size / 1e3:.1f} kB"


def format_duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 90
        else f"{seconds / 60:.0f} min"
        if seconds < 5400
        else f"{seconds / 3600:.1f} h"
    )
