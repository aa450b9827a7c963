"""Keeping the time that a token takes within a bound, by charging each scheme for its own."""

import math
from collections.abc import Callable, Sequence

from zssvd_pl.algorithm.selection import Selected, Spectrum

_HALVINGS, _LOWEST, _HIGHEST = 24, -30.0, 10.0  # of the charge's logarithm, in nats for all the time that is allowed


def within_time(
    select: Callable[[list[Spectrum]], Selected], spectra: list[Spectrum], times: Sequence[Sequence[float]]
) -> tuple[Selected, float]:
    """The selection at the least charge that keeps its `times` within 1, or else the fastest; and their sum."""

    def at(charge: float) -> tuple[Selected, float]:
        costs = (
            [cost + charge * time for cost, time in zip(spectrum.costs, by_level, strict=True)]
            for spectrum, by_level in zip(spectra, times, strict=True)
        )
        selected = select(
            [spectrum._replace(costs=by_level) for spectrum, by_level in zip(spectra, costs, strict=True)]
        )
        return selected, sum(by_level[level] for by_level, level in zip(times, selected.levels, strict=True))

    if (best := at(0.0))[1] <= 1:
        return best
    low, high, best = _LOWEST, _HIGHEST, at(math.exp(_HIGHEST))
    for _ in range(_HALVINGS if best[1] <= 1 else 0):
        found = at(math.exp(middle := (low + high) / 2))
        low, high, best = (low, middle, found) if found[1] <= 1 else (middle, high, best)
    return best
