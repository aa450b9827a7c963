"""Dip-SVD (Ding et al., arXiv 2506.20353), as its authors' code defines it."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.hessians import Cholesky, damped_cholesky
from zssvd_pl.algorithm.selection import Proportional, Selection
from zssvd_pl.algorithm.whitening import Whitening
from zssvd_pl.compression.allocation.probe import ProbingSelection, SensitivityProbe, on_outputs
from zssvd_pl.errors import require
from zssvd_pl.model.passes.runner import Measurement, floats_in
from zssvd_pl.portable.codec_factors_zssvd import in_float64
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import moved


@dataclass
class AmplifiedWhitening(Whitening):
    """S S' = (C D^2 C)^(1/2), where D amplifies the channels whose columns in the covariance C are longest.

    Args:
        gain: D on those channels. With 1 this is ActivationWhitening.
        share: Of all channels.
        ridge: Added to the diagonal, as a share of C's mean one.
    """

    gain: float = 30.0
    share: float = 0.03
    ridge: float = 1e-4
    statistics: ClassVar[tuple[Statistic, ...]] = (Statistic.INPUT_COVARIANCE,)

    def __post_init__(self) -> None:
        require(self.gain > 0, f"whitening.gain must be positive; got {self.gain}.")
        require(0 <= self.share <= 1, f"whitening.share must be from 0 to 1; got {self.share}.")
        require(self.ridge >= 0, f"whitening.ridge must not be negative; got {self.ridge}.")

    def input_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        covariance = statistics[Statistic.INPUT_COVARIANCE]
        longest = covariance.norm(dim=0).argsort(descending=True)[: int(self.share * len(covariance))]
        amplified = in_float64(covariance * torch.ones_like(covariance[0]).index_fill_(0, longest, self.gain))
        squares, vectors = torch.linalg.eigh(amplified @ amplified.T)
        half = (vectors * squares.clamp_min(0) ** 0.25).to(covariance)
        hessian = half @ half.T
        hessian.diagonal().add_(self.ridge * covariance.diagonal().mean())
        return damped_cholesky(hessian, 0)


@dataclass
class BlockImportance(ProbingSelection):
    """One retention for each block, the higher the smaller its gradients and the effective rank of its output are.

    Args:
        windows: Calibration windows for both scores.
        balance: The exponent of the gradients' score; the rank's is the rest of 1.
        reach: How far a block's retention may lie from the mean, before all are scaled to the budget.
    """

    windows: int = 4
    balance: float = 0.25
    reach: float = 0.2

    def __post_init__(self) -> None:
        require(self.windows >= 1, f"selection.windows must be at least 1; got {self.windows}.")
        require(0 <= self.balance <= 1, f"selection.balance must be from 0 to 1; got {self.balance}.")
        require(0 <= self.reach < 1, f"selection.reach must be from 0 to below 1; got {self.reach}.")

    def probed(self, probe: SensitivityProbe) -> Selection:
        blocks, batches = list(dict.fromkeys(target.block for target in probe.targets)), probe.batches(self.windows)
        slopes, ranks = _gradient_scores(probe, batches), _output_ranks(probe, batches)
        shares = self.retentions(
            within_quarters([slopes[block] for block in blocks]), [ranks[block] for block in blocks], probe.retention
        )
        return Proportional([shares[blocks.index(target.block)] for target in probe.targets])

    def retentions(self, slopes: Sequence[float], ranks: Sequence[float], mean: float) -> list[float]:
        """From the reciprocal gradient scores and the effective ranks. A score that is the same for all is left out."""
        h, e = (torch.tensor(series, dtype=torch.float64, device="cpu") for series in (slopes, ranks))
        scores = _normalised(h) ** self.balance * _normalised(-e / e.std(0, False).clamp_min(1e-9)) ** (
            1 - self.balance
        )
        if scores.max() == scores.min() or not 0.3 < mean < 0.98:
            return [mean] * len(scores)
        shares = mean + self.reach * (2 * (scores - scores.min()) / (scores.max() - scores.min()) - 1)
        for _ in range(25):
            shares = (shares * mean / shares.mean()).clamp(0.3, 0.98)
        return list(shares.tolist())


def within_quarters(slopes: Sequence[float]) -> list[float]:
    """The reciprocal of each block's share of the sum over its quarter of the depth."""
    cuts = itertools.pairwise(len(slopes) * quarter // 4 for quarter in range(5))
    return [sum(slopes[start:end]) / max(slope, 1e-30) for start, end in cuts for slope in slopes[start:end]]


def _normalised(scores: Tensor) -> Tensor:
    spread = scores.max() - scores.min()
    return (scores - scores.min() + 1e-5) / spread if spread > 1e-9 else torch.ones_like(scores)


def _gradient_scores(probe: SensitivityProbe, batches: Sequence[Batch]) -> dict[str, float]:
    weights, named, scores = probe.calibration.weights, {target.name: target for target in probe.targets}, {}
    for _, totals in probe.calibration.gradient_sums(probe.targets, batches, "selection"):
        for (_, name), total in totals.items():
            scores[name] = float(
                moved(total, weights.processes.device).norm() / (weights.original(named[name]).norm() + 1e-8)
            )
    found = weights.processes.merge(scores)
    return {t.block: sum(found[other.name] for other in probe.targets if other.block == t.block) for t in probe.targets}


def _output_ranks(probe: SensitivityProbe, batches: Sequence[Batch]) -> dict[str, float]:
    """How many singular values make 95% of their sum, on average over the windows. The last is after the final norm."""
    model, runner = probe.calibration.weights.model, probe.calibration.runner
    *blocks, last = model.structure.blocks
    found: dict[tuple[str, int], int] = {}
    current: list[Batch] = []

    def note(block: str, output: Any) -> None:
        for index, states in zip(current[-1].indices, floats_in(output)[0], strict=False):
            sums = torch.linalg.svdvals(states.float()).cumsum(0)
            found[block, index] = int((sums < 0.95 * sums[-1]).sum()) + 1

    for batch in batches:
        current.append(batch)
        with on_outputs({name: model.model.get_submodule(name) for name in blocks}, note):
            list(runner.run(Measurement(at_head=lambda _, __, hidden: note(last, hidden)), [batch], "selection"))
    ranks = runner.processes.merge(found)
    count = len(ranks) / (len(blocks) + 1)
    return {block: sum(rank for (name, _), rank in ranks.items() if name == block) / count for block in (*blocks, last)}
