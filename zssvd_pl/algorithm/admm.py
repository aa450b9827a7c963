"""ADMM refinement: a search for a smaller tr(G E A E') than error feedback finds, which never revisits an entry.

It is ADMM between the continuous problem and the codes (Leng et al., arXiv 1707.09870), with a penalty that rises until
the codes freeze (as in ALPS; Meng et al., arXiv 2406.07831). In the eigenvectors of the two Hessians the continuous
step is a plain division, so a step is four matrix products.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import LDL
from zssvd_pl.algorithm.ldlq import Problem

# The penalty, in geometric means of the eigenvalues, as chosen on matrices of SmolLM2-135M and GPT-2. Codes freeze
# between 1 and 2. The last one grows with the arithmetic mean, as that is what a code costs which is still moving.
_FIRST, _LAST, _GROWTH = 0.3, 1.55, 0.4
_HASTE = 0.6  # below 1, more of the steps are near the end
LONGEST_SIDE = 23_000  # beyond this, cuSOLVER is reported to refuse an eigendecomposition
REFITTING = 0.75  # the share of the search in which scales may follow the codes

Nearest = Callable[[Tensor, float], Tensor]  # from targets and the share of the search that is done, to coded values


def eigh_bytes(longest: int, largest: int) -> int:
    """For the eigendecomposition of a Hessian with that side, and a matrix of so many weights in its terms."""
    return 12 * longest**2 + 8 * largest if longest <= LONGEST_SIDE else 0


class Side:
    """A Hessian as diag(units) V diag(values) V' diag(units), with the geometric mean of the values at 1.

    The units are halfway between what an error costs if no other channel makes up for it, and if all do.
    """

    def __init__(self, factors: LDL) -> None:
        order, triangle, pivots = factors
        assert order is not None and triangle is not None and pivots is not None
        cholesky = triangle * pivots[order].sqrt()
        inverse = torch.linalg.solve_triangular(cholesky, torch.diag(torch.ones_like(cholesky[0])), upper=True)
        units, back = (cholesky.norm(dim=1) / inverse.norm(dim=0)).sqrt(), order.argsort()
        del inverse
        cholesky = cholesky.div_(units[:, None]).index_select(0, back)
        hessian = cholesky @ cholesky.T
        del cholesky
        values, self.vectors = torch.linalg.eigh(hessian)
        values = values.clamp_min(1e-7 * values[-1])
        self.units, self.values = units[back], values / values.log().mean().exp()


class ADMM:
    """For one matrix."""

    @staticmethod
    def serves(problem: Problem) -> bool:
        """If a Hessian couples its rows, and one its columns."""
        coupled = problem.down.triangle is not None and problem.across.triangle is not None
        return coupled and max(problem.weight.shape) <= LONGEST_SIDE

    def __init__(self, problem: Problem) -> None:
        self._weight, self.down, self.across = problem.weight, Side(problem.down), Side(problem.across)

    def search(self, start: Tensor, nearest: Nearest, steps: int) -> bool:
        """Whether the last answer of `nearest` is better than the coded values `start`."""
        down, across, values, old = self.down, self.across, start, _FIRST
        debt = torch.zeros_like(start)  # the scaled multipliers
        last = _LAST * float(down.values.mean() * across.values.mean()) ** _GROWTH
        for step in range(1, steps + 1):
            penalty = _FIRST * (last / _FIRST) ** ((step / steps) ** _HASTE)
            debt.mul_(old / penalty)
            errors = self._rotated(values - debt).div_(torch.outer(down.values / penalty, across.values).add_(1))
            errors = (down.vectors @ errors @ across.vectors.T).div_(down.units[:, None]).div_(across.units)
            values, old = nearest(debt.add_(errors).add_(self._weight), step / steps), penalty
            debt.sub_(values)
        return bool(self.cost(values) < self.cost(start))

    def cost(self, values: Tensor) -> Tensor:
        """Up to a constant factor."""
        return self.down.values @ self._rotated(values).square_() @ self.across.values

    def _rotated(self, values: Tensor) -> Tensor:
        errors = (values - self._weight).mul_(self.down.units[:, None]).mul_(self.across.units)
        return self.down.vectors.T @ errors @ self.across.vectors


def best_factors(values: Tensor, targets: Tensor, importance: Tensor) -> Tensor:
    """The factor that brings each run along the last dimension nearest to its targets; zero for a run of zeros."""
    weighted = values * importance
    return (weighted * targets).sum(-1, keepdim=True) / weighted.mul_(values).sum(-1, keepdim=True).clamp_min(1e-30)
