"""Truncate, correct, re-truncate for bits: rounding again, against the gradient."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import LONGEST_SIDE
from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.linalg import eigh
from zssvd_pl.compression.corrections.base import Correction, Corrector
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.compression.plan.phases import Footprint, Phase
from zssvd_pl.compression.run import Run
from zssvd_pl.data.datamodule import HELD_OUT
from zssvd_pl.errors import require
from zssvd_pl.runtime.batches import Batch

_SHARE_OF_DIRECTIONS = 1 / 16  # at most, in a small matrix


@dataclass
class Requantization(Correction):
    """Each iteration rounds some blocks anew, toward weights that make up for the errors of all the others.

    As in PV-Tuning (Malinovskii et al., arXiv 2405.14852), only a part changes at a time. An iteration that raises
    the held-out KL is undone, and the later ones take half the step. It needs TwoSidedWhitening.

    Args:
        step: The share of the held-out KL that an iteration's gradient is to remove, to first order.
        directions: How many of each matrix's directions of most curvature follow the gradient.
        turns: An iteration takes every so-manyth block, and the next one those after them.
    """

    step: float = 0.4
    directions: int = 1024
    turns: int = 4
    judge = "kl"
    statistics = (Statistic.OUTPUT_COVARIANCE,)
    needs_teacher = True
    undoes_setbacks = True

    def __post_init__(self) -> None:
        require(0 < self.step <= 1, f"correction.step must be above 0 and at most 1; got {self.step}.")
        require(self.directions >= 1, f"correction.directions must be at least 1; got {self.directions}.")
        require(self.turns >= 1, f"correction.turns must be at least 1; got {self.turns}.")

    def update(self, original: Tensor, current: Tensor, gradient: Tensor, hessians: Hessians, gain: float) -> Tensor:
        """What to round: the current matrix after a damped Newton step where the curvature is high, else the original.

        A matrix has far more weights than the text has tokens, so in all other directions the gradient is noise. The
        step promises no more than `gain`, as all matrices see the same error, and each would mend the whole of it.
        """
        columns, right = eigh(hessians.input.hessian(original[0]))
        rows, left = eigh(hessians.output.hessian(original[:, 0]))
        rows, left = rows.flatten(), torch.block_diag(*left) if left.ndim == 3 else left
        curvature = torch.outer(rows.clamp_min(0), columns.clamp_min(0))
        count = max(1, min(self.directions, int(_SHARE_OF_DIRECTIONS * curvature.numel())))
        damped = curvature + curvature.flatten().topk(count).values[-1].clamp_min(1e-30)
        slope = left.T @ gradient @ right
        promised = float((slope.square() / damped).sum())
        length = gain / promised if promised > gain else 1.0
        change = (left.T @ (current - original) @ right).mul_(curvature).sub_(slope, alpha=length).div_(damped)
        return original + left @ change @ right.T

    def memory(self, footprint: Footprint) -> Phase:
        phase = footprint.gradient_pass(math.inf)
        rows, columns, _ = footprint.largest  # its eigenvectors, and the matrix in their terms
        return phase._replace(beside=phase.beside + 12 * max(rows, columns) ** 2 + 8 * rows * columns)

    def corrector(self, run: Run) -> Corrector:
        return Requantizer(run, self)


@dataclass
class Requantizer(Corrector):
    run: Run
    correction: Requantization

    def batches(self) -> list[Batch]:
        return self.run.calibration.batches()

    def begin(self) -> None:
        self.run.calibration.collect_teacher(self.batches())

    def step(self, batches: list[Batch]) -> None:
        weights, results, calibration = self.run.weights, self.run.results, self.run.calibration
        blocks, encoder = self.run.plan.structure.blocks, Encoder(weights, 0)
        stride = min(self.correction.turns, len(blocks))
        chosen = blocks[::-1][results.iteration % stride :: stride]
        targets = [target for target in weights.targets if target.block in chosen and target.name in weights.schemes]
        targets = [target for target in targets if max(target.rows, target.columns) <= LONGEST_SIDE]
        share = self.correction.step * 0.5**results.setbacks / max(1, len(targets))
        gain = share * results.iterations[-1]["kl"][HELD_OUT]
        gradients = calibration.gradients(targets, batches, "correction", calibration.follow_teacher)
        for target, hessians, gradient in gradients:
            assert gradient is not None
            scheme, original, current = weights.schemes[target.name], weights.original(target), weights.current(target)
            updated, rank = self.correction.update(original, current, gradient, hessians, gain), scheme.rank
            encoder.add(target, scheme, truncate(updated, hessians, rank) if rank else updated, hessians)
        weights.publish()
