"""Selection: which components each matrix keeps, so that all of them together fit a budget in bytes."""

import heapq
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from zssvd_pl.algorithm.choice import Choice, Statistic
from zssvd_pl.algorithm.pruning import compensated
from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.errors import require
from zssvd_pl.portable.layout_pruned_zssvd import COLUMNS
from zssvd_pl.portable.layout_zssvd import Scheme, Schemes

_SLACK = 0.002  # share of the dense size that may go unspent before components are given back


class Spectrum(NamedTuple):
    """One matrix's singular values, largest first, and the predicted loss change of dropping each.

    Attributes:
        costs: What rounding adds to the loss in each of the matrix's schemes.
    """

    singular_values: list[float]
    loss_changes: list[float]
    costs: Sequence[float] = ()


class Selected(NamedTuple):
    """What a selection decides.

    Attributes:
        levels: For each matrix, which of the schemes in its `Candidates` it takes.
        kept: For each matrix, the components that its factors hold; None if it is not factored.
        running_sum: Of the predicted loss changes.
        pruned: In place of all that, by a matrix's name: its scheme, and the rows or columns that it keeps.
    """

    levels: list[int]
    kept: list[list[int] | None]
    running_sum: list[float]
    pruned: Mapping[str, tuple[Scheme, list[int]]] = {}

    @classmethod
    def of_ranks(cls, ranks: Sequence[int], candidates: Sequence[Candidates]) -> "Selected":
        """Each matrix keeps so many of its largest components, or stays dense where those would save nothing."""
        levels = [options.level(rank) for options, rank in zip(candidates, ranks, strict=True)]
        schemes = (options.schemes[level] for options, level in zip(candidates, levels, strict=True))
        return cls(levels, [list(range(scheme.rank)) if scheme and scheme.rank else None for scheme in schemes], [0.0])


class Selection(Choice, ABC):
    """A rule that spends the budget.

    Attributes:
        statistics: Those that it needs beside the whitening's.
        may_lose: Uniform ranks beat it on some models, so a run tries those too, and says if they do.
    """

    floor: float | None = 0.0
    chooses: ClassVar[set[str]] = {"rank"}
    takes_experts: ClassVar[bool] = True
    statistics: ClassVar[tuple[Statistic, ...]] = ()
    may_lose: ClassVar[bool] = False
    tokens: int = 0  # how many calibration tokens' gradient scores the components; 0 when no scores are needed

    def __post_init__(self) -> None:
        require(self.floor is None or 0 <= self.floor <= 1, f"selection.floor must be from 0 to 1; got {self.floor}.")

    @abstractmethod
    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        """Choose, given that `smallest_size` fits the budget."""

    def informed(self, probe: Any) -> "Selection":
        """The rule to follow, for one that must first run the model by a `SensitivityProbe`. Collective."""
        return self

    def unsupported_reason(self, model: Any, structure: Any, budget: Any) -> str:
        """Why it cannot serve a model, and the way out."""
        return ""

    def pruned(self, calibration: Any, target: Any, scheme: Any, kept: Tensor) -> list[Tensor]:
        """What the layout of a target that it prunes encodes. The columns that are kept make up for the others."""
        weight = calibration.weights.original(target)
        if scheme.axis == COLUMNS:
            weight = compensated(weight, calibration.hessians().of(target).input, kept)
        return [weight, kept]

    def removable(self, budget: Any) -> int:
        """The bytes of a `Budget` that it can take from the `smallest_size` by pruning."""
        return 0

    def foreseen(self, budget: Any) -> Schemes:
        """Schemes like those that it will come to, if the shapes alone decide them. A format can then refuse early."""
        return {}

    def least_ranks(self, candidates: Sequence[Candidates], budget: int) -> list[int]:
        floor = self.floor
        if floor is None:  # the authors use 0.3 at retention 0.4, and none at 0.6 and 0.8
            retention = budget / sum(options.sizes[-1] for options in candidates)
            floor = 0.75 * retention if retention < 0.5 else 0.0
        return [max(1, int(floor * options.break_even)) for options in candidates]

    def smallest_size(self, candidates: Sequence[Candidates], budget: int) -> int:
        return sum(
            options.size(rank) for options, rank in zip(candidates, self.least_ranks(candidates, budget), strict=True)
        )


class _Removal(Selection):
    """Removes one component at a time from two heaps until the model fits."""

    spectral_order: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.tokens >= 1, f"selection.tokens must be at least 1; got {self.tokens}.")

    @abstractmethod
    def _place(self, singular_value: float, loss_change: float) -> tuple[int, float]:
        """The heap (0 for Q+, 1 for Q-) and the key of a candidate."""

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        heaps: tuple[list[tuple[float, int, int]], ...] = ([], [])
        ranks = [len(spectrum.singular_values) for spectrum in spectra]
        least = self.least_ranks(candidates, budget)

        def offer(matrix: int, component: int) -> None:
            values, changes, _ = spectra[matrix]
            heap, key = self._place(values[component], changes[component])
            heapq.heappush(heaps[heap], (key, matrix, component))

        for matrix, rank in enumerate(ranks):
            for component in [rank - 1] if self.spectral_order else range(rank):
                offer(matrix, component)

        removed: list[list[int]] = [[] for _ in spectra]
        size, running_sum = sum(options.sizes[-1] for options in candidates), [0.0]
        while size > budget:
            preferred = int(running_sum[-1] > 0)
            _, matrix, component = heapq.heappop(heaps[preferred] or heaps[1 - preferred])
            if ranks[matrix] <= least[matrix]:
                continue
            size -= candidates[matrix].size(ranks[matrix]) - candidates[matrix].size(ranks[matrix] - 1)
            ranks[matrix] -= 1
            removed[matrix].append(component)
            running_sum.append(running_sum[-1] + spectra[matrix].loss_changes[component])
            if self.spectral_order:
                offer(matrix, component - 1)

        levels = _fill(
            [options.level(rank) for options, rank in zip(candidates, ranks, strict=True)], candidates, budget
        )
        kept: list[list[int] | None] = []
        for spectrum, options, level, dropped in zip(spectra, candidates, levels, removed, strict=True):
            full = len(spectrum.singular_values)
            dense = level == len(options.ranks)
            kept.append(None if dense else sorted(set(range(full)) - set(dropped[: full - options.ranks[level]])))
        return Selected(list(levels), kept, running_sum)


@dataclass
class ZeroSum(_Removal):
    """The paper's rule: always drop the least harmful candidate whose sign pulls the running sum back to zero.

    Args:
        floor: The least rank, as a share of m n / (m + n). null is 0.75 of the retention below 0.5, and else none.
        tokens: How many calibration tokens' gradient scores the components, rounded up to whole windows.
        spectral_order: Offer only each matrix's smallest remaining component.
    """

    floor: float | None = None
    tokens: int = 2048
    spectral_order: bool = True
    may_lose = True

    def _place(self, singular_value: float, loss_change: float) -> tuple[int, float]:
        return int(loss_change < 0), abs(loss_change)


@dataclass
class Greedy(_Removal):
    """The paper's ablations: always drop the candidate that comes first by one criterion.

    Args:
        criterion: most_negative (Delta L), smallest_change (|Delta L|) or smallest_singular_value.
        floor: The least rank, as for ZeroSum.
        tokens: How many calibration tokens' gradient scores the components, rounded up to whole windows.
        spectral_order: Offer only each matrix's smallest remaining component.
    """

    criterion: Literal["most_negative", "smallest_change", "smallest_singular_value"] = "smallest_change"
    floor: float | None = None
    tokens: int = 2048
    spectral_order: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        known = self._keys(0, 0)
        require(self.criterion in known, f"selection.criterion must be one of {list(known)}; got {self.criterion!r}.")

    @staticmethod
    def _keys(value: float, change: float) -> dict[str, float]:
        return {"most_negative": change, "smallest_change": abs(change), "smallest_singular_value": value}

    def _place(self, singular_value: float, loss_change: float) -> tuple[int, float]:
        return 0, self._keys(singular_value, loss_change)[self.criterion]


class Proportional(Selection):
    """Each matrix keeps its own of these `shares` of its size, times the one factor with which all fit."""

    def __init__(self, shares: Sequence[float]) -> None:
        self._shares = shares

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        offers = zip(candidates, self._shares, strict=True)
        factors = [exact(options.sizes) / options.sizes[-1] / max(share, 1e-6) for options, share in offers]

        def levels_at(cut: float) -> list[int]:
            return [max(0, int((needed <= math.exp(-cut)).sum()) - 1) for needed in factors]

        levels = _bisect(levels_at, -16, 16, candidates, budget)
        return _leading(_fill(levels, candidates, budget), spectra, candidates)


@dataclass
class Uniform(Selection):
    """Every matrix keeps the same share of its own size, as in SVD-LLM."""

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        return Proportional([1.0] * len(candidates)).select(spectra, candidates, budget)


@dataclass
class SecondOrder(Selection):
    """Minimise the sum of sigma^2 / 2 over all dropped components, with one Lagrange multiplier.

    Meant for TwoSidedWhitening, under which that sum estimates the rise in loss.

    Args:
        floor: The least rank, as a share of m n / (m + n).
    """

    floor: float | None = 0.1

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        harms, sizes = self.harms(spectra, candidates, budget), [exact(options.sizes) for options in candidates]

        def levels_at(pressure: float) -> list[int]:
            return [int((harm + math.exp(pressure) * size).argmin()) for harm, size in zip(harms, sizes, strict=True)]

        def gain(matrix: int, level: int) -> float:
            return float(harms[matrix][level] - harms[matrix][level + 1])

        return _leading(
            _fill(_bisect(levels_at, -150, 150, candidates, budget), candidates, budget, gain), spectra, candidates
        )

    def harms(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> list[Tensor]:
        """Of each matrix in each of its schemes; infinite below the floor."""
        harms: list[Tensor] = []
        for spectrum, options, least in zip(spectra, candidates, self.least_ranks(candidates, budget), strict=True):
            tails = (exact(spectrum.singular_values) ** 2 / 2).flip(0).cumsum(0).flip(0)
            harms.append(torch.cat([tails[options.ranks], tails.new_zeros(1)]))
            harms[-1][: options.level(least)] = math.inf
        return harms


@dataclass
class RankAndBits(Selection):
    """Give each matrix the scheme, full-rank or factored at any rank and width, that makes the total loss least.

    A scheme's loss is that of SecondOrder plus the storage's cost of rounding, in the same units.

    Args:
        floor: The least rank, as a share of m n / (m + n).
    """

    floor: float | None = 0.1
    chooses: ClassVar[set[str]] = {"rank", "bits"}

    def smallest_size(self, candidates: Sequence[Candidates], budget: int) -> int:
        least = self.least_ranks(candidates, budget)
        return sum(
            options.sizes[self._allowed(options, rank).index(True)]
            for options, rank in zip(candidates, least, strict=True)
        )

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        rows = []
        for spectrum, options, least in zip(spectra, candidates, self.least_ranks(candidates, budget), strict=True):
            tails = (exact([*spectrum.singular_values, 0]) ** 2 / 2).flip(0).cumsum(0).flip(0).tolist()
            costs = spectrum.costs or [0.0] * len(options.schemes)
            offers = zip(options.schemes, costs, self._allowed(options, least), strict=True)
            rows.append(exact([tails[_rank(scheme) or -1] + cost if ok else math.inf for scheme, cost, ok in offers]))
        harms = pad_sequence(rows, batch_first=True, padding_value=math.inf)
        sizes = pad_sequence([exact(options.sizes) for options in candidates], batch_first=True)
        levels = _bisect(
            lambda pressure: (harms + math.exp(pressure) * sizes).argmin(1).tolist(), -150, 150, candidates, budget
        )
        chosen = torch.tensor(levels, device="cpu")[:, None]
        while True:  # spend what the last step left over, the best gain for each byte first
            extra, gains = sizes - sizes.gather(1, chosen), harms.gather(1, chosen) - harms
            merits = torch.where((extra > 0) & (extra <= budget - sizes.gather(1, chosen).sum()), gains / extra, 0)
            if merits.max() <= 0:
                break
            matrix, level = divmod(int(merits.argmax()), merits.shape[1])
            chosen[matrix] = level
        levels = chosen[:, 0].tolist()
        ranks = [_rank(options.schemes[level]) for options, level in zip(candidates, levels, strict=True)]
        running_sum = itertools.accumulate(sorted(harms.gather(1, chosen)[:, 0].tolist()), initial=0.0)
        return Selected(levels, [list(range(rank)) if rank else None for rank in ranks], list(running_sum))

    @staticmethod
    def _allowed(options: Candidates, least: int) -> list[bool]:
        return [(_rank(scheme) or least) >= least for scheme in options.schemes]


def _rank(scheme: Scheme | None) -> int | None:
    return scheme.rank if scheme else None


def exact(numbers: Sequence[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")


def _size(levels: Sequence[int], candidates: Sequence[Candidates]) -> int:
    return sum(options.sizes[level] for options, level in zip(candidates, levels, strict=True))


def _bisect(
    levels_at: Callable[[float], list[int]], low: float, high: float, candidates: Sequence[Candidates], budget: int
) -> list[int]:
    """The levels at the least pressure that fits; more pressure never makes a matrix larger."""
    if sum(options.sizes[-1] for options in candidates) <= budget:
        return [len(options.sizes) - 1 for options in candidates]
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if _size(levels_at(middle), candidates) > budget else (low, middle)
    return levels_at(high)


def _fill(
    levels: list[int], candidates: Sequence[Candidates], budget: int, gain: Callable[[int, int], float] | None = None
) -> list[int]:
    """Spend what a coarse last step left over, best gain per byte first; without gains, smallest matrix first."""
    spare = budget - _size(levels, candidates)
    tolerated = _SLACK * sum(options.sizes[-1] for options in candidates) if gain is None else 0
    while spare > tolerated:
        offers = []
        for matrix, (options, level) in enumerate(zip(candidates, levels, strict=True)):
            if level < len(options.ranks) and (step := options.sizes[level + 1] - options.sizes[level]) <= spare:
                merit = gain(matrix, level) / step if gain else -options.sizes[level] / options.sizes[-1]
                offers.append((merit, matrix, step))
        if not offers:
            break
        _, matrix, step = max(offers)
        levels[matrix] += 1
        spare -= step
    return levels


def _leading(levels: Sequence[int], spectra: Sequence[Spectrum], candidates: Sequence[Candidates]) -> Selected:
    """Keep each matrix's largest components. The running sum is that of sigma^2 / 2, smallest first."""
    kept: list[list[int] | None] = []
    dropped: list[float] = []
    for level, spectrum, options in zip(levels, spectra, candidates, strict=True):
        dense = level == len(options.ranks)
        kept.append(None if dense else list(range(options.ranks[level])))
        dropped += [] if dense else spectrum.singular_values[options.ranks[level] :]
    return Selected(
        list(levels), kept, list(itertools.accumulate((value**2 / 2 for value in sorted(dropped)), initial=0.0))
    )
