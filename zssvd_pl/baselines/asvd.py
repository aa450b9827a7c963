"""ASVD's search for ranks (Yuan et al., arXiv 2312.05821)."""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.selection import Proportional, Selection
from zssvd_pl.compression.allocation.probe import ProbingSelection, SensitivityProbe
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.errors import require
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.runtime.cache import digest


@dataclass
class SensitivitySearch(ProbingSelection):
    """Each matrix alone is truncated to several sizes. Then all take the least size whose loss is under one bound.

    Args:
        windows: Calibration windows for each trial.
        sizes: How many shares of a matrix are tried, evenly from 0.1 to 0.9.
        length: Only so many tokens of each window. null is all.
    """

    windows: int = 4
    sizes: int = 9
    length: int | None = None

    def __post_init__(self) -> None:
        require(self.windows >= 1, f"selection.windows must be at least 1; got {self.windows}.")
        require(self.sizes >= 2, f"selection.sizes must be at least 2; got {self.sizes}.")
        require(self.length is None or self.length >= 2, f"selection.length must be at least 2; got {self.length}.")

    def probed(self, probe: SensitivityProbe) -> Selection:
        calibration, shares = probe.calibration, [0.1 + 0.8 * n / (self.sizes - 1) for n in range(self.sizes)]
        method, cache, processes = calibration.plan.method, calibration.cache, calibration.weights.processes
        choices = (choice.describe() for choice in (self, method.whitening, method.storage, method.pipeline))
        file = f"sensitivity-{digest(*choices, [target.name for target in probe.targets])}"
        losses = processes.gather(cache[file].tolist() if file in cache else None)[0]
        if losses is None:
            losses = self._trials(probe, shares)
            if processes.index == 0:
                cache.put(file, {"value": torch.tensor(losses, dtype=torch.float32, device="cpu")})
        losses = torch.tensor(losses, dtype=torch.float32, device="cpu").tolist()  # as a later run will read them
        return Proportional(
            shares_within(losses, shares, [offer.sizes[-1] for offer in probe.candidates], probe.budget)
        )

    def _trials(self, probe: SensitivityProbe, shares: Sequence[float]) -> list[list[float]]:
        """A trial starts at its matrix's block, as all before that is dense."""
        batches = [batch._replace(ids=batch.ids[:, : self.length]) for batch in probe.batches(self.windows)]
        losses, count = {}, len(probe.calibration.plan.structure.blocks)
        for block, start in probe.calibration.runner.progress.track(probe.starts(batches), "Trying ranks", total=count):
            loss = partial(probe.loss, batches, start=start)
            for target in (target for target in probe.targets if target.block == block):
                losses[target] = [self._trial(probe, target, share, loss) for share in shares]
        return [losses[target] for target in probe.targets]

    def _trial(self, probe: SensitivityProbe, target: Target, share: float, measure: Callable[[], float]) -> float:
        weights, options = probe.calibration.weights, probe.calibration.plan.budget.candidates[target.name]
        scheme = options.schemes[max(0, bisect.bisect_right(options.sizes, share * options.sizes[-1]) - 1)]
        if scheme and scheme.rank and weights.owns(target):
            Encoder(weights, 0).add(target, scheme, probe.truncated(target, range(scheme.rank)), Hessians())
        weights.publish([target])
        loss = measure()
        weights.reset([target])
        return loss


def shares_within(
    losses: Sequence[Sequence[float]], shares: Sequence[float], sizes: Sequence[int], budget: int
) -> list[float]:
    """Each matrix's share under the lowest bound on `losses` with which all fit. Without any, it stays whole."""

    def under(bound: float) -> list[float]:
        return [
            min((s for s, loss in zip(shares, trials, strict=True) if loss <= bound), default=1.0) for trials in losses
        ]

    def fits(bound: float) -> bool:
        return sum(share * size for share, size in zip(under(bound), sizes, strict=True)) <= budget

    bounds = sorted(loss for trials in losses for loss in trials if loss == loss)
    return under(bounds[min(bisect.bisect_left(bounds, True, key=fits), len(bounds) - 1)])
