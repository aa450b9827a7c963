"""Statistics of routed experts, each of which sees only some of the tokens.

An expert's loss counts by its share of the tokens. One that saw few borrows from the pool of its group, which is the
same matrix of all experts in its layer.
"""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic

_RESERVE = 0.1  # of an even share, added to each expert's: other text will be routed otherwise
_BORROWED_TOKENS_PER_CHANNEL = 0.5
_BORROWED_SCORE_TOKENS = 32

Statistics = Mapping[Statistic, Tensor]


def borrowing(expert: Statistics, pool: Statistics, experts: int, tokens: int) -> dict[Statistic, Tensor]:
    """An expert's statistics for its Hessians, from its own and its group's sums, both as means over all `tokens`."""
    share, pooled_share = float(expert[Statistic.TOKEN_SHARE]), float(pool[Statistic.TOKEN_SHARE])
    blended = {}
    for kind in expert.keys() - {Statistic.TOKEN_SHARE}:
        borrowed = _BORROWED_TOKENS_PER_CHANNEL * expert[kind].shape[-1] / tokens
        mean = (expert[kind] + pool[kind] * (borrowed / pooled_share)) / (share + borrowed)  # over its own tokens
        counted = kind is not Statistic.OUTPUT_COVARIANCE  # the share belongs to one of the two Hessians only
        blended[kind] = mean * (share + _RESERVE * pooled_share / experts) if counted else mean
    return blended


def borrowed_changes(
    values: Sequence[list[float]], changes: Sequence[list[float]], tokens: Sequence[float]
) -> list[list[float]]:
    """A group's first-order loss changes, given how many of the scoring tokens each expert can be expected to see.

    An expert that saw none would have no gradient, and lose all its components for free. Its changes take the size
    that is usual in its group for their singular values.
    """
    pairs = [
        pair
        for spectrum in zip(values, changes, strict=True)
        if any(spectrum[1])
        for pair in zip(*spectrum, strict=True)
    ]
    ratios = [abs(change) / value for value, change in pairs if value > 0]
    usual = sum(ratios) / max(1, len(ratios))
    blended = []
    for expert_values, expert_changes, seen in zip(values, changes, tokens, strict=True):
        weight = _BORROWED_SCORE_TOKENS / (_BORROWED_SCORE_TOKENS + seen * any(expert_changes))
        sizes = (
            (1 - weight) * abs(c) + weight * usual * value
            for value, c in zip(expert_values, expert_changes, strict=True)
        )
        blended.append(
            [math.copysign(size, c or (-1) ** i) for i, (size, c) in enumerate(zip(sizes, expert_changes, strict=True))]
        )
    return blended
