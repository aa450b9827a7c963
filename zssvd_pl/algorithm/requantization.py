"""Truncate, correct, re-truncate for bits: rounding again, against the gradient."""

from dataclasses import dataclass

from torch import Tensor

from zssvd_pl.algorithm.correction import Correction
from zssvd_pl.algorithm.hessians import Metric, Root
from zssvd_pl.errors import require


@dataclass
class Requantization(Correction):
    """Each iteration rounds some blocks anew, toward weights that make up for the errors of all the others.

    As in PV-Tuning (Malinovskii et al., arXiv 2405.14852), only a part changes at a time. An iteration that raises
    the held-back KL is undone, and the later ones take half the step. It needs TwoSidedWhitening.

    Args:
        step: The share of Newton's step on the KL from the dense model.
        turns: An iteration takes every so-manyth block, and the next one those after them.
    """

    step: float = 0.25
    turns: int = 4
    judge = "kl"
    needs_teacher = True
    undoes_setbacks = True

    def __post_init__(self) -> None:
        require(0 < self.step <= 1, f"correction.step must be above 0 and at most 1; got {self.step}.")
        require(self.turns >= 1, f"correction.turns must be at least 1; got {self.turns}.")

    def update(self, original: Tensor, current: Tensor, gradient: Tensor, metric: Metric, setbacks: int) -> Tensor:
        """What to round. If the gradient came from this matrix's own error alone, it is the original."""
        newton = current - _solved(metric.output, _solved(metric.input, gradient).T).T
        return original.lerp(newton, self.step * 0.5**setbacks)


def _solved(root: Root, x: Tensor) -> Tensor:
    """x (S S')^-1"""
    if root.factor is None or root.factor.ndim == 1:
        return root.divide(root.divide(x))
    return x.T.cholesky_solve(root.factor).T
