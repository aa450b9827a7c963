"""Selections that spend the budget on width: they remove channels, heads, experts or blocks."""

import bisect
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.pruning import Ranking, removal_order, whole_harm
from zssvd_pl.algorithm.selection import SecondOrder, Selected, Selection, Spectrum
from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.errors import require
from zssvd_pl.model.structure.couplings import CHANNELS, EXPERTS, HEADS, Coupling, Experts, Features
from zssvd_pl.portable.layout_zssvd import Scheme, Schemes
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.devices import HOST

Pruned = dict[str, tuple[Scheme, list[int]]]  # as in `Selected`


class _Deferred(Selection):
    """A rule that has seen the model."""

    def __init__(self, rule: Callable[[Sequence[Spectrum], Sequence[Candidates], int], Selected]) -> None:
        self._rule = rule

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        return self._rule(spectra, candidates, budget)


class Pruning(Selection):
    """Only narrows matrices, and factors none."""

    chooses: ClassVar[set[str]] = {"width"}

    @abstractmethod
    def decide(self, probe: SensitivityProbe, excess: int) -> Pruned:
        """Such that `excess` bytes are saved. Collective."""

    def informed(self, probe: SensitivityProbe) -> Selection:
        excess = sum(offer.sizes[-1] for offer in probe.candidates) - probe.budget
        pruned = self.decide(probe, excess)
        return _Deferred(lambda *given: self.select(*given)._replace(pruned=pruned))

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        """Without a probe, everything stays."""
        return Selected([len(offer.sizes) - 1 for offer in candidates], [None] * len(candidates), [0.0])


@dataclass
class UniformWidth(Pruning):
    """Every MLP keeps the same number of channels, or every layer of experts the same number of those.

    Args:
        multiple: The MLPs' width is a multiple of this. 256 suits all of llama.cpp's types, and 128 vLLM's.
        remove_heads: How many key-value heads each attention loses, each with the query heads that share it.
        remove_blocks: How many whole blocks go.
    """

    multiple: int = 32
    remove_heads: int = 0
    remove_blocks: int = 0

    def __post_init__(self) -> None:
        require(self.multiple >= 1, f"selection.multiple must be at least 1; got {self.multiple}.")
        for option in ("remove_heads", "remove_blocks"):
            require(
                getattr(self, option) >= 0, f"selection.{option} must not be negative; got {getattr(self, option)}."
            )

    def removable(self, budget: Budget) -> int:
        widths = self._widths(budget, math.inf, self._last_blocks(budget))
        return sum(budget.saving(coupling, width) for coupling, width in widths.items())

    def foreseen(self, budget: Budget) -> Schemes:
        widths = self._widths(budget, max(1, budget.largest - budget.allowed), self._last_blocks(budget))
        return {t.name: scheme for one, width in widths.items() for t, scheme in one.schemes(range(width)).items()}

    def decide(self, probe: SensitivityProbe, excess: int) -> Pruned:
        budget = probe.calibration.plan.budget
        priced = budget.couplings if self.remove_blocks else list(self._widths(budget, excess, []))
        ranked = rankings(probe.calibration, priced)
        harms = dict.fromkeys((coupling.consumer.block for coupling in ranked), 0.0)
        for coupling, ranking in ranked.items():
            harms[coupling.consumer.block] += sum(ranking.harms)
        widths = self._widths(budget, excess, sorted(harms, key=harms.__getitem__)[: self.remove_blocks])
        return keeping({coupling: ranked[coupling].kept(width) for coupling, width in widths.items()})

    def _last_blocks(self, budget: Budget) -> list[str]:
        """They stand in for those that will go."""
        blocks = list(dict.fromkeys(coupling.consumer.block for coupling in budget.couplings))
        require(
            not self.remove_blocks or self.remove_blocks < len(blocks),
            f"selection.remove_blocks must be below {len(blocks)}, the number of blocks that can be pruned.",
        )
        return blocks[len(blocks) - self.remove_blocks :]

    def _widths(self, budget: Budget, excess: float, removed: Sequence[str]) -> dict[Coupling, int]:
        """The largest that save so much, or else the least."""
        widths = {coupling: 0 for coupling in budget.couplings if coupling.consumer.block in removed}
        others = [coupling for coupling in budget.couplings if coupling not in widths]
        if self.remove_heads:
            heads = {one: one.units - self.remove_heads for one in others if one.kind == HEADS}
            require(heads, "No attention of this model can lose heads; set selection.remove_heads to 0.")
            fewest = min(coupling.units for coupling in heads)
            require(self.remove_heads < fewest, f"selection.remove_heads must be below {fewest}, the key-value heads.")
            widths |= heads
        kind = EXPERTS if any(coupling.kind == EXPERTS for coupling in others) else CHANNELS
        varied = [coupling for coupling in others if coupling.kind == kind]
        require(
            varied,
            "Nothing in this model can be pruned to one width: that needs all the matrices of an MLP, or experts under "
            "a router that goes by its logits alone. Loosen --model.include and --model.exclude, or use --config best.",
        )
        full, step = max(coupling.units for coupling in varied), self.multiple if kind == CHANNELS else 1
        offers = [*range(max(step, *(coupling.least for coupling in varied)), full, step), full]

        def at(width: int) -> dict[Coupling, int]:
            return widths | {coupling: min(width, coupling.units) for coupling in varied}

        def falls_short(width: int) -> bool:
            return sum(budget.saving(coupling, units) for coupling, units in at(width).items()) < excess

        return at(offers[max(0, bisect.bisect_left(offers, True, key=falls_short) - 1)])


@dataclass
class RankAndWidth(SecondOrder):
    """As SecondOrder, but an MLP may lose channels and an attention heads, where that costs less than factors do.

    Args:
        floor: The least rank, as a share of m n / (m + n), and the least share of the channels or heads.
        multiple: An MLP's width is a multiple of this.
    """

    floor: float | None = 0.1
    multiple: int = 16
    chooses: ClassVar[set[str]] = {"rank", "width"}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.multiple >= 1, f"selection.multiple must be at least 1; got {self.multiple}.")

    def informed(self, probe: SensitivityProbe) -> Selection:
        budget, places = probe.calibration.plan.budget, {target: n for n, target in enumerate(probe.targets)}
        ranked = rankings(probe.calibration, [one for one in budget.couplings if isinstance(one, Features)])

        def rule(spectra: Sequence[Spectrum], candidates: Sequence[Candidates], allowed: int) -> Selected:
            harms = self.harms(spectra, candidates, allowed)
            factored = [_Offers(harm, _exact(offer.sizes)) for harm, offer in zip(harms, candidates, strict=True)]
            narrowed = {one: self._offers(budget, one, ranking) for one, ranking in ranked.items()}
            members = {coupling: [places[target] for target in coupling.targets] for coupling in ranked}
            levels = _cheaper_pruned(factored, narrowed, members, allowed)
            widths = {coupling: self._widths(coupling)[level] for coupling, level in levels.items()}
            rest = sorted(set(places.values()).difference(*(members[coupling] for coupling in widths)))
            allowed -= sum(int(narrowed[coupling].sizes[level]) for coupling, level in levels.items())
            others = self.select([spectra[n] for n in rest], [candidates[n] for n in rest], allowed)
            chosen = dict(zip(rest, zip(others.levels, others.kept, strict=True), strict=True))
            every = [chosen.get(place, (-1, None)) for place in places.values()]
            pruned = keeping({coupling: ranked[coupling].kept(width) for coupling, width in widths.items()})
            return Selected([level for level, _ in every], [kept for _, kept in every], others.running_sum, pruned)

        return _Deferred(rule) if ranked else self

    def _widths(self, coupling: Coupling) -> list[int]:
        step = self.multiple if coupling.kind == CHANNELS else 1
        return [width for width in range(step, coupling.units, step) if width >= (self.floor or 0) * coupling.units]

    def _offers(self, budget: Budget, coupling: Coupling, ranking: Ranking) -> "_Offers":
        widths, totals = self._widths(coupling), _exact(ranking.harms).cumsum(0)
        whole = sum(budget.candidates[target.name].sizes[-1] for target in coupling.targets)
        sizes = [whole - budget.saving(coupling, width) for width in widths]
        return _Offers(totals[[coupling.units - width - 1 for width in widths]], _exact(sizes))


@dataclass(frozen=True)
class _Offers:
    harms: Tensor
    sizes: Tensor

    def best(self, price: float) -> tuple[float, int, int]:
        """The least harm with the price of its bytes, that offer's level, and its bytes."""
        if not len(self.sizes):
            return math.inf, 0, 0
        total, level = (self.harms + price * self.sizes).min(0)
        return float(total), int(level), int(self.sizes[level])


def _cheaper_pruned(
    factored: Sequence[_Offers],
    narrowed: Mapping[Coupling, _Offers],
    members: Mapping[Coupling, list[int]],
    allowed: int,
) -> dict[Coupling, int]:
    """The levels of those that are better pruned than factored, at the least price of a byte at which all fits."""

    def at(pressure: float) -> tuple[dict[Coupling, int], int]:
        bests = [offers.best(math.exp(pressure)) for offers in factored]
        levels, size = {}, sum(best[2] for best in bests)
        for coupling, offers in narrowed.items():
            total, level, pruned_size = offers.best(math.exp(pressure))
            if total < sum(bests[place][0] for place in members[coupling]):
                levels[coupling] = level
                size += pruned_size - sum(bests[place][2] for place in members[coupling])
        return levels, size

    if sum(int(offers.sizes[-1]) for offers in factored) <= allowed:
        return {}
    low, high = -150.0, 150.0
    for _ in range(32):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle)[1] > allowed else (low, middle)
    return at(high)[0]


def rankings(calibration: Calibration, couplings: Sequence[Coupling]) -> dict[Coupling, Ranking]:
    """By both Hessians of each consumer. They are saved, as they serve any size. Collective."""
    weights, cache, hessians, found = calibration.weights, calibration.cache, calibration.hessians(), {}
    prefix = f"ranking-{digest(calibration.plan.method.whitening.describe(), calibration.measured)}"
    owned = [coupling for coupling in couplings if weights.owns(coupling.consumer)]
    for coupling in calibration.runner.progress.track(owned, "Pricing widths"):
        if (file := f"{prefix}-{coupling.consumer.name}") not in cache:
            if isinstance(coupling, Experts):
                harms = [whole_harm(weights.original(target), hessians.of(target)) for target in coupling.writers]
                ranking = Ranking(sorted(range(coupling.units), key=harms.__getitem__), sorted(harms))
            else:
                size = coupling.consumer.columns // coupling.units
                ranking = removal_order(weights.original(coupling.consumer), hessians.of(coupling.consumer), size)
            cache.put(file, {name: torch.tensor(values, device=HOST) for name, values in ranking._asdict().items()})
        found[coupling.consumer.name] = Ranking(*(tensor.tolist() for tensor in cache.read(file, *Ranking._fields)))
    found = weights.processes.merge(found)
    return {coupling: found[coupling.consumer.name] for coupling in couplings}


def keeping(kept: Mapping[Coupling, Sequence[int]], offset: bool = False) -> Pruned:
    """From the units that stay."""
    return {
        target.name: (scheme, coupling.indices(target, units))
        for coupling, units in kept.items()
        for target, scheme in coupling.schemes(units, offset).items()
    }


def _exact(numbers: Sequence[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device=HOST)
