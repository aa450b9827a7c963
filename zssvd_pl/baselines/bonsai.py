"""Bonsai: pruning with forward passes alone (Dery et al., arXiv 2402.05406)."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.baselines.scored_pruning import Alive, PlainPruning, remove_lowest, wanda_scores
from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.allocation.widths import Pruned, keeping
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.errors import require
from zssvd_pl.model.structure.couplings import CHANNELS, Coupling
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import HOST

_RIDGE = 1e-3


@dataclass
class SubmodelRegression(PlainPruning):
    """In each round, the units with the lowest Wanda scores are left out at random, and a linear model of the loss says
    which of them matter least. Those go.

    Args:
        step: The share of the targets' bytes that a round removes. Twice that share of each layer's units is tried.
        submodels: How many are evaluated in a round. Half of them are the complements of the others.
        windows: Calibration windows for each.
    """

    step: float = 0.05
    submodels: int = 200
    windows: int = 32
    statistics = (Statistic.INPUT_SQUARE,)

    def __post_init__(self) -> None:
        require(0 < self.step <= 0.5, f"selection.step must be above 0 and at most 0.5; got {self.step}.")
        require(self.submodels >= 2, f"selection.submodels must be at least 2; got {self.submodels}.")
        require(self.windows >= 1, f"selection.windows must be at least 1; got {self.windows}.")

    def removable(self, budget: Budget) -> int:
        return sum(budget.saving(one, one.least) for one in budget.couplings if one.kind == CHANNELS)

    def decide(self, probe: SensitivityProbe, excess: int) -> Pruned:
        budget, generator = probe.calibration.plan.budget, torch.Generator(HOST).manual_seed(0)
        probe.calibration.weights.reset(probe.calibration.weights.targets)
        priors = wanda_scores(probe.calibration, budget.couplings)
        alive, saved, rounds = {coupling: set(range(coupling.units)) for coupling in priors}, 0, 0
        while saved < excess:
            tried = [(one, unit) for one, units in alive.items() for unit in self._doubtful(one, units, priors[one])]
            halves = torch.rand(self.submodels // 2, len(tried), generator=generator, device=HOST) < 0.5
            masks, batches = torch.cat([halves, ~halves]), probe.batches(self.windows, rounds * self.windows)
            tracked = probe.calibration.runner.progress.track(masks.tolist(), f"Trying submodels, round {rounds + 1}")
            losses = [submodel_loss(probe, batches, _without(alive, tried, mask)) for mask in tracked]
            offers = zip(relevances(masks, losses), tried, strict=True)
            goal, rounds = min(excess, saved + self.step * budget.largest), rounds + 1
            saved = remove_lowest(((relevance, *place) for relevance, place in offers), alive, budget, goal)
        return keeping({coupling: sorted(units) for coupling, units in alive.items()})

    def _doubtful(self, coupling: Coupling, units: set[int], prior: Sequence[float]) -> list[int]:
        count = max(round(2 * self.step * len(units)), coupling.kind == CHANNELS)
        return sorted(units, key=prior.__getitem__)[: min(count, len(units) - coupling.least)]


def relevances(left_out: Tensor, losses: Sequence[float]) -> list[float]:
    """What leaving out each unit adds to the loss, by ridge regression over the submodels [submodels, units]."""
    x, y = left_out.double(), torch.tensor(losses, dtype=torch.float64, device=HOST)
    worst = float(y.nan_to_num(0, 0, 0).max())
    y = y.nan_to_num(nan=worst, posinf=worst)
    x, y = x - x.mean(0), y - y.mean()
    gram = x @ x.T
    gram.diagonal().add_(_RIDGE)
    return list((x.T @ torch.linalg.solve(gram, y)).tolist())


def submodel_loss(probe: SensitivityProbe, batches: Sequence[Batch], alive: Mapping[Coupling, set[int]]) -> float:
    def silence(mask: Tensor, _: nn.Module, args: tuple[Tensor]) -> Tensor:
        return args[0] * mask.to(args[0].dtype)

    weights = probe.calibration.weights
    with ExitStack() as stack:
        for coupling, units in alive.items():
            mask = torch.zeros(coupling.consumer.columns, device=HOST)
            mask[coupling.indices(coupling.consumer, list(units))] = 1
            hook = partial(silence, mask.to(weights.processes.device))
            stack.enter_context(weights.model.layers[coupling.consumer.name].register_forward_pre_hook(hook))
        return probe.loss(batches)


def _without(alive: Alive, tried: Sequence[tuple[Coupling, int]], left_out: Sequence[bool]) -> Alive:
    smaller = {coupling: set(units) for coupling, units in alive.items()}
    for (coupling, unit), goes in zip(tried, left_out, strict=True):
        if goes:
            smaller[coupling].remove(unit)
    return smaller
