"""Spending the budget: a scheme for each matrix, and the components that it keeps."""

from typing import NamedTuple

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.selection import Spectrum
from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.allocation.scoring import MatrixScores
from zssvd_pl.compression.state.weights import Decisions


class Allocation(NamedTuple):
    """`running_sum` is that of the predicted changes in the loss."""

    decisions: Decisions
    running_sum: list[float]


def allocate(scores: MatrixScores, allowed: int) -> Allocation:
    """By default, drop components across the whole model until it fits, so that the changes cancel. Collective."""
    calibration, budget = scores.calibration, scores.calibration.plan.budget
    units, spendable = budget.units(scores.reducible), allowed - budget.fixed(scores.reducible)
    spectra = [_joined([scores.spectra[target.name] for target in unit]) for unit in units]
    with calibration.runner.progress.phase("selection"):
        probe = SensitivityProbe(calibration, scores.reducible, spendable, scores.truncated)
        selected = calibration.plan.method.selection.informed(probe).select(
            spectra, [budget.joint(unit) for unit in units], spendable
        )
        selected = calibration.weights.processes.gather(selected)[0]
    decisions: Decisions = {name: (offer.schemes[-1], None) for name, offer in budget.candidates.items()}
    for unit, level, kept in zip(units, selected.levels, selected.kept, strict=True):
        decisions |= {target.name: (budget.candidates[target.name].schemes[level], kept) for target in unit}
    return Allocation(decisions, selected.running_sum)


def expected_losses(scores: MatrixScores, allocation: Allocation) -> dict[str, float]:
    """Of each target, in nats per token. Only two-sided Hessians give that unit."""
    plan, losses = scores.calibration.plan, {}
    two_sided = Statistic.OUTPUT_COVARIANCE in plan.method.whitening.statistics
    for name, (values, _, costs) in scores.spectra.items() if two_sided else ():
        scheme, kept = allocation.decisions[name]
        dropped = sum(values[place] ** 2 for place in set(range(len(values))) - set(kept)) / 2 if kept else 0.0
        losses[name] = dropped + (costs[plan.budget.candidates[name].schemes.index(scheme)] if costs else 0.0)
    return losses


def _joined(spectra: list[Spectrum]) -> Spectrum:
    """Of layers that must share a scheme, which is never a factored one."""
    if len(spectra) == 1:
        return spectra[0]
    return Spectrum([], [], [sum(costs) for costs in zip(*(spectrum.costs for spectrum in spectra), strict=True)])
