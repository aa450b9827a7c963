"""What `--require` asks of a model's figures."""

import operator
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from zssvd_pl.errors import ZSSVDError, require, suggestion
from zssvd_pl.evaluation.answers import SHARES
from zssvd_pl.runtime.sizes import parse_size

_SIGNS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


class Bound(NamedTuple):
    figure: str
    sign: str
    limit: float

    def missed_by(self, name: str, figures: Mapping[str, Any]) -> str:
        """Empty if it is met. A figure that was not measured meets none."""
        if (value := figures.get(self.figure)) is not None and _SIGNS[self.sign](value, self.limit):
            return ""
        found = "it was not measured" if value is None else f"it is {value:.6g}"
        return f"{name} does not meet {self.figure}{self.sign}{self.limit:.6g}: {found}."


def bounds_of(given: str | Iterable[str] | None, figures: Collection[str]) -> list[Bound]:
    """From texts such as `ended>=0.98,kl<0.02`."""
    bounds = []
    for text in filter(str.strip, (given if isinstance(given, str) else ",".join(given or ())).split(",")):
        if not (match := re.fullmatch(r"(\w+)([<>]=?)(\d*\.?\d+(?:e-?\d+)?)(%|[kMGT]i?B)?", text.replace(" ", ""))):
            raise ZSSVDError(f"--require takes bounds such as 'ended>=0.98', in quotes; got {text!r}.")
        figure, sign, number, unit = match.groups()
        require(
            figure in figures, f"--require knows {', '.join(figures)}; got {figure}.{suggestion(figure, list(figures))}"
        )
        limit = (
            float(number) / 100 if unit == "%" else parse_size(number + unit, "--require") if unit else float(number)
        )
        require(limit <= 1 or figure not in (*SHARES, "top1"), f"{figure} is a share, at most 1 or 100%; got {text}.")
        bounds.append(Bound(figure, sign, limit))
    return bounds
