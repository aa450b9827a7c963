"""Truncate, correct, re-truncate for bits: rounding again, against the gradient."""

from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.correction import Correction
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.errors import require

_SHARE_OF_DIRECTIONS = 1 / 16  # at most, in a small matrix


@dataclass
class Requantization(Correction):
    """Each iteration rounds some blocks anew, toward weights that make up for the errors of all the others.

    As in PV-Tuning (Malinovskii et al., arXiv 2405.14852), only a part changes at a time. An iteration that raises
    the held-back KL is undone, and the later ones take half the step. It needs TwoSidedWhitening.

    Args:
        step: The share of the held-back KL that an iteration's gradient is to remove, to first order.
        directions: How many of each matrix's directions of most curvature follow the gradient.
        turns: An iteration takes every so-manyth block, and the next one those after them.
    """

    step: float = 0.4
    directions: int = 1024
    turns: int = 4
    judge = "kl"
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
        columns, right = torch.linalg.eigh(hessians.input.hessian(original[0]))
        rows, left = torch.linalg.eigh(hessians.output.hessian(original[:, 0]))
        curvature = torch.outer(rows.clamp_min(0), columns.clamp_min(0))
        count = max(1, min(self.directions, int(_SHARE_OF_DIRECTIONS * curvature.numel())))
        damped = curvature + curvature.flatten().topk(count).values[-1].clamp_min(1e-30)
        slope = left.T @ gradient @ right
        promised = float((slope.square() / damped).sum())
        length = gain / promised if promised > gain else 1.0
        change = (left.T @ (current - original) @ right).mul_(curvature).sub_(slope, alpha=length).div_(damped)
        return original + left @ change @ right.T
