"""Spending the budget: a scheme for each matrix, and the components that it keeps."""

from typing import NamedTuple

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.selection import Selected, Selection, Spectrum
from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.allocation.scoring import MatrixScores
from zssvd_pl.compression.allocation.speed import within_time
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.state.weights import Decisions
from zssvd_pl.errors import Caveat
from zssvd_pl.model.structure.targets import Target


class Allocation(NamedTuple):
    """`running_sum` is that of the predicted changes in the loss."""

    decisions: Decisions
    running_sum: list[float]


def allocate(scores: MatrixScores, allowed: int, rule: Selection | None = None) -> Allocation:
    """By default, drop components across the whole model until it fits, so that the changes cancel. Collective."""
    calibration, budget = scores.calibration, scores.calibration.plan.budget
    units, spendable = budget.units(scores.reducible), allowed - budget.fixed(scores.reducible)
    spectra = [_joined([scores.spectra[target.name] for target in unit]) for unit in units]
    with calibration.runner.progress.phase("selection"):
        probe = SensitivityProbe(calibration, scores.reducible, spendable, scores.truncated)
        selection = (rule or calibration.plan.method.selection).informed(probe)
        offers = [budget.joint(unit) for unit in units]

        def select(priced: list[Spectrum]) -> Selected:
            return selection.select(priced, offers, spendable)

        if slowdown := calibration.plan.method.storage.slowdown:
            selected, time = within_time(select, spectra, _times(calibration.plan, units, spendable, slowdown))
            if time > 1:
                calibration.runner.progress.notice(
                    Caveat(f"The fastest types that fit have a slowdown of {time * slowdown:.2f}.")
                )
        else:
            selected = select(spectra)
        selected = calibration.weights.processes.gather(selected)[0]
    decisions: Decisions = {name: (offer.schemes[-1], None) for name, offer in budget.candidates.items()}
    for unit, level, kept in zip(units, selected.levels, selected.kept, strict=True):
        decisions |= {target.name: (budget.candidates[target.name].schemes[level], kept) for target in unit}
    decisions.update(selected.pruned)
    return Allocation(decisions, selected.running_sum)


def expected_losses(scores: MatrixScores, allocation: Allocation) -> dict[str, float]:
    """Of each target, in nats per token. Only two-sided Hessians give that unit."""
    plan, losses = scores.calibration.plan, {}
    two_sided = Statistic.OUTPUT_COVARIANCE in plan.method.whitening.statistics
    for name, (values, _, costs) in scores.spectra.items() if two_sided else ():
        scheme, kept = allocation.decisions[name]
        if scheme not in plan.budget.candidates[name].schemes:  # pruned, at a cost that several matrices share
            continue
        dropped = sum(values[place] ** 2 for place in set(range(len(values))) - set(kept)) / 2 if kept else 0.0
        losses[name] = dropped + (costs[plan.budget.candidates[name].schemes.index(scheme)] if costs else 0.0)
    return losses


def _times(plan: Plan, units: list[list[Target]], spendable: int, slowdown: float) -> list[list[float]]:
    """Of each unit in each of its schemes, as shares of what a token may take. Looking up a row takes none."""
    bits = 8 * spendable / sum(target.rows * target.columns for unit in units for target in unit)
    used = [sum(t.rows * t.columns * t.share for t in unit if t.tied or not t.lookup) for unit in units]
    allowed, storage = slowdown * sum(used), plan.method.storage
    return [
        [weights / allowed * storage.relative_time(scheme, bits) for scheme in plan.budget.joint(unit).schemes]
        for weights, unit in zip(used, units, strict=True)
    ]


def _joined(spectra: list[Spectrum]) -> Spectrum:
    """Of layers that must share a scheme, which is never a factored one."""
    if len(spectra) == 1:
        return spectra[0]
    return Spectrum([], [], [sum(costs) for costs in zip(*(spectrum.costs for spectrum in spectra), strict=True)])
