"""Pruning by a score for each channel and head: Wanda-sp, FLAP and LLM-Pruner."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.allocation.widths import Pruned, Pruning, keeping
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.errors import require
from zssvd_pl.model.structure.couplings import Coupling
from zssvd_pl.model.structure.targets import Structure, Target
from zssvd_pl.portable.layout_pruned_zssvd import PrunedScheme
from zssvd_pl.runtime.devices import HOST, moved

Scores = dict[Coupling, list[float]]  # one for each unit
Alive = dict[Coupling, set[int]]


class PlainPruning(Pruning):
    """The weights that stay are not changed."""

    takes_experts = False

    def unsupported_reason(self, model: Any, structure: Structure, budget: Budget) -> str:
        name = type(self).__name__
        if budget.method.pipeline.pairs_models:
            return f"{name} is defined only for --model.pipeline Basic; use that, or --config pruned."
        return "" if budget.couplings else f"{name} finds no MLP or attention whose matrices are all targets."

    def pruned(self, calibration: Calibration, target: Target, scheme: PrunedScheme, kept: Tensor) -> list[Tensor]:
        return [calibration.weights.original(target), kept]


class ScoredPruning(PlainPruning):
    """The units with the lowest keys in the whole model go, until it fits.

    Attributes:
        offsets: What they gave on average is added to their consumer's outputs.
    """

    offsets: ClassVar[bool] = False

    @abstractmethod
    def keys(self, probe: SensitivityProbe, couplings: Sequence[Coupling]) -> Scores:
        """Collective."""

    def couplings(self, budget: Budget) -> Sequence[Coupling]:
        return budget.couplings

    def removable(self, budget: Budget) -> int:
        return sum(budget.saving(coupling, coupling.least, self.offsets) for coupling in self.couplings(budget))

    def decide(self, probe: SensitivityProbe, excess: int) -> Pruned:
        budget = probe.calibration.plan.budget
        keys = self.keys(probe, self.couplings(budget))
        alive = {coupling: set(range(coupling.units)) for coupling in keys}
        offers = [(key, coupling, unit) for coupling, units in keys.items() for unit, key in enumerate(units)]
        remove_lowest(offers, alive, budget, excess, self.offsets)
        return keeping({coupling: sorted(units) for coupling, units in alive.items()}, self.offsets)


@dataclass
class Wanda(ScoredPruning):
    """Wanda-sp (Sun et al., arXiv 2306.11695; An et al., arXiv 2312.11983). A column's score is sum_i |W_ij| ||X_j||,
    and every MLP and attention loses the same share."""

    statistics = (Statistic.INPUT_SQUARE,)

    def keys(self, probe: SensitivityProbe, couplings: Sequence[Coupling]) -> Scores:
        return evenly(wanda_scores(probe.calibration, couplings))


@dataclass
class Fluctuation(ScoredPruning):
    """FLAP (An et al., arXiv 2312.11983). A column's score is var(X_j) ||W_j||^2, standardised within its matrix and
    compared across the model. The mean of what is removed becomes an offset."""

    statistics = (Statistic.INPUT_SQUARE, Statistic.INPUT_MEAN)
    offsets = True

    def keys(self, probe: SensitivityProbe, couplings: Sequence[Coupling]) -> Scores:
        def standardised(target: Target) -> Tensor:
            square, mean = (probe.calibration.statistic(kind, target) for kind in self.statistics)
            scores = (square - mean.square()) * probe.calibration.weights.original(target).square().sum(0)
            return (scores - scores.mean()) / scores.std().clamp_min(1e-30)

        return _unit_means(probe.calibration, couplings, standardised)

    def pruned(self, calibration: Calibration, target: Target, scheme: PrunedScheme, kept: Tensor) -> list[Tensor]:
        weight = calibration.weights.original(target)
        if not scheme.offset:
            return [weight, kept]
        return [weight, kept, weight @ calibration.statistic(Statistic.INPUT_MEAN, target).index_fill(0, kept, 0)]


@dataclass
class TaylorGroups(ScoredPruning):
    """LLM-Pruner (Ma et al., arXiv 2305.11627). A unit's score is the sum of |g w| over all its weights, for the loss
    gradient g. Every MLP and attention loses the same share, but for those at the two ends.

    Args:
        windows: Calibration windows for the gradient.
        spared_first: The share of the blocks at the start that stay whole, rounded down.
        spared_last: The same at the end.
    """

    windows: int = 10
    spared_first: float = 0.125
    spared_last: float = 0.0625

    def __post_init__(self) -> None:
        require(self.windows >= 1, f"selection.windows must be at least 1; got {self.windows}.")
        require(
            min(self.spared_first, self.spared_last) >= 0 and self.spared_first + self.spared_last < 1,
            "selection.spared_first and selection.spared_last must not be negative, and must add up to less than 1.",
        )

    def couplings(self, budget: Budget) -> Sequence[Coupling]:
        blocks = list(dict.fromkeys(coupling.consumer.block for coupling in budget.couplings))
        first, last = (math.floor(share * len(blocks)) for share in (self.spared_first, self.spared_last))
        return [one for one in budget.couplings if one.consumer.block in blocks[first : len(blocks) - last]]

    def keys(self, probe: SensitivityProbe, couplings: Sequence[Coupling]) -> Scores:
        weights, homes = probe.calibration.weights, {target: one for one in couplings for target in one.targets}
        weights.reset(weights.targets)
        parts, targets = {}, {target.name: target for target in homes}
        for _, gradients in probe.calibration.gradient_sums(list(homes), probe.batches(self.windows), "selection"):
            for (_, name), gradient in gradients.items():
                target, coupling = targets[name], homes[targets[name]]
                salience = (weights.original(target) * moved(gradient, weights.processes.device)).abs()
                places = [coupling.indices(target, [unit]) for unit in range(coupling.units)]
                sums = salience.sum(0 if target == coupling.consumer else 1).cpu()
                parts[name] = sums[torch.tensor(places, device=HOST)].sum(1)
        parts = weights.processes.merge(parts)
        return evenly({one: torch.stack([parts[t.name] for t in one.targets]).sum(0).tolist() for one in couplings})


def wanda_scores(calibration: Calibration, couplings: Sequence[Coupling]) -> Scores:
    def scores(target: Target) -> Tensor:
        norms = calibration.statistic(Statistic.INPUT_SQUARE, target).sqrt()
        return calibration.weights.original(target).abs().sum(0) * norms

    return _unit_means(calibration, couplings, scores)


def evenly(scores: Mapping[Coupling, Sequence[float]]) -> Scores:
    """Keys by which each loses the same share, as nearly as its units allow."""
    ranks = {one: torch.tensor(units, device=HOST).argsort(stable=True).argsort() for one, units in scores.items()}
    return {coupling: ((units + 0.5) / len(units)).tolist() for coupling, units in ranks.items()}


def remove_lowest(
    offers: Iterable[tuple[float, Coupling, int]], alive: Alive, budget: Budget, excess: float, offsets: bool = False
) -> int:
    """Take units out of `alive` by their keys, until `excess` bytes are saved in all. If the last was a large one, the
    ones before it come back as far as they fit. Gives the bytes that are saved."""
    savings = {coupling: budget.saving(coupling, len(units), offsets) for coupling, units in alive.items()}
    saved, removed = sum(savings.values()), []
    for _, coupling, unit in sorted(offers, key=lambda offer: offer[0]):
        if saved >= excess:
            break
        if len(alive[coupling]) > coupling.least:
            alive[coupling].remove(unit)
            removed.append((coupling, unit))
            before, savings[coupling] = savings[coupling], budget.saving(coupling, len(alive[coupling]), offsets)
            saved += savings[coupling] - before
    for coupling, unit in reversed(removed):
        cost = savings[coupling] - budget.saving(coupling, len(alive[coupling]) + 1, offsets)
        if saved - cost >= excess:
            alive[coupling].add(unit)
            saved, savings[coupling] = saved - cost, savings[coupling] - cost
    return saved


def _unit_means(calibration: Calibration, couplings: Sequence[Coupling], scores: Callable[[Target], Tensor]) -> Scores:
    """From a score for each column of a consumer. Collective."""
    owned = (coupling for coupling in couplings if calibration.weights.owns(coupling.consumer))
    means = {one.consumer.name: scores(one.consumer).view(one.units, -1).mean(1).tolist() for one in owned}
    means = calibration.weights.processes.merge(means)
    return {coupling: means[coupling.consumer.name] for coupling in couplings}
