"""Decompose every target, select components across the whole model, and keep the chosen ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import decompose, loss_changes, project
from zssvd_pl.algorithm.selection import Selection, Spectrum
from zssvd_pl.compression.calibration import Calibration
from zssvd_pl.compression.method import Budget
from zssvd_pl.model.cache import digest
from zssvd_pl.model.structure import Target


@torch.no_grad()
def truncate_model(
    calibration: Calibration,
    selection: Selection,
    budget: Budget,
    weight_of: Callable[[Target], Tensor],
    teacher: bool = False,
) -> list[float]:
    """Truncate the model, whose owned matrices `weight_of` gives. Returns the running sum of predicted changes."""
    weights, cache, progress = calibration.weights, calibration.cache, calibration.progress
    ranks = weights.ranks
    scored_windows = calibration.windows_for(selection.tokens)
    prefix = f"spectrum-{digest(calibration.whitening.describe(), scored_windows)}-"

    lacking = ranks.merge({target.name: True for target in weights.owned if prefix + target.name not in cache})
    gradients = {}
    if lacking and scored_windows:  # first, so that its activations and the statistics are not held together
        with progress.phase("gradient"):
            gradients = calibration.gradients([t for t in weights.targets if t.name in lacking], selection.tokens)
    with progress.phase("calibration"):
        if calibration.passes() > 1:  # make room for larger groups
            gradients = {name: calibration.workspace.spill(gradients.pop(name)) for name in list(gradients)}
        calibration.collect(teacher)

    with progress.phase("decomposition"):
        todo = [target for target in weights.owned if target.name in lacking]
        for target, metric in calibration.metrics(progress.track(todo, "Decomposing") if todo else []):
            weight = weight_of(target)
            values, vectors = decompose(weight, metric)
            changes = torch.zeros_like(values)
            if scored_windows:
                changes = loss_changes(project(weight, metric, vectors), gradients.pop(target.name).to(ranks.device))
            cache.put(prefix + target.name, {"values": values, "vectors": vectors, "changes": changes})

    with progress.phase("selection"):
        mine = {}
        for target in filter(calibration.saw_tokens, weights.owned):
            saved = cache[prefix + target.name]
            mine[target.name] = Spectrum(saved["values"].tolist(), saved["changes"].tolist())
        spectra = ranks.merge(mine)
        reducible = [target for target in weights.targets if target.name in spectra]
        if unseen := [target.name for target in weights.targets if target.name not in spectra]:
            progress.notice(f"{len(unseen)} weights stay dense as their expert saw no token, such as {unseen[0]}.")
        allowed = budget.check_reachable(reducible)
        plan = selection.select(
            [spectra[t.name] for t in reducible], [budget.costs[t.name] for t in reducible], allowed
        )
        kept = dict(zip((target.name for target in reducible), ranks.gather(plan.kept)[0], strict=True))

    with progress.phase("truncation"):
        factored = [target for target in weights.owned if kept.get(target.name)]
        for target, metric in calibration.metrics(progress.track(factored, "Truncating")):
            vectors = cache[prefix + target.name]["vectors"][kept[target.name]]
            weights.put(target, project(weight_of(target), metric, vectors))
        for target in weights.owned:
            if not kept.get(target.name):
                weights.put(target, None)
        weights.publish()
    return plan.running_sum
