"""ADMM refinement: a search for a smaller tr(G E A E') than error feedback finds, which never revisits an entry.

It is ADMM between the continuous problem and the codes (Leng et al., arXiv 1707.09870), with a penalty that rises until
the codes freeze (as in ALPS; Meng et al., arXiv 2406.07831). In the eigenvectors of the two Hessians the continuous
step is a plain division, so a step is four matrix products.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import LDL, inverse_diagonal
from zssvd_pl.algorithm.ldlq import Problem
from zssvd_pl.algorithm.linalg import eigh, fast_dtype

# The penalty, in geometric means of the eigenvalues, as chosen on matrices of SmolLM2-135M and GPT-2. Codes freeze
# between 1 and 2. The last one grows with the arithmetic mean, as that is what a code costs which is still moving.
_FIRST, _LAST, _GROWTH = 0.3, 1.55, 0.4
_HASTE = 0.6  # below 1, more of the steps are near the end
_FAST_FROM = 2**16  # weights. The products are of errors alone, so 8 bits of their digits are plenty
LONGEST_SIDE = 23_000  # beyond this, cuSOLVER is reported to refuse an eigendecomposition
REFITTING = 0.75  # the share of the search in which scales may follow the codes

Nearest = Callable[[Tensor, float], Tensor]  # from targets and the share of the search that is done, to coded values


class Side:
    """A Hessian as diag(units) V diag(values) V' diag(units), with the geometric mean of the values at 1.

    The units are halfway between what an error costs if no other channel makes up for it, and if all do.
    """

    def __init__(self, factors: LDL) -> None:
        order, triangle, pivots = factors
        assert order is not None and triangle is not None and pivots is not None
        side, places = triangle.shape[-1], order.view(triangle.shape[:-1])
        lower = (triangle * pivots[places].sqrt()[..., None, :]).flip(-2, -1)
        units = (lower.norm(dim=-1) * inverse_diagonal(lower).rsqrt()).sqrt()
        hessian = lower.div_(units[..., None]) @ lower.mT
        del lower
        values, vectors = eigh(hessian)
        del hessian
        back, values = places.flip(-1).flatten().argsort(), values.flatten().clamp_min(1e-7 * values.max())
        self.vectors = vectors.reshape(-1, side).index_select(0, back).view(triangle.shape)
        self.units, self.values = units.flatten()[back], values / values.log().mean().exp()


class ADMM:
    """For one matrix."""

    @staticmethod
    def serves(problem: Problem) -> bool:
        """If a Hessian couples its rows, and one its columns."""
        triangles = problem.down.triangle, problem.across.triangle
        return all(triangle is not None and triangle.shape[-1] <= LONGEST_SIDE for triangle in triangles)

    def __init__(self, problem: Problem) -> None:
        self._weight, self.down, self.across = problem.weight, Side(problem.down), Side(problem.across)

    def search(self, start: Tensor, nearest: Nearest, steps: int) -> bool:
        """Whether the last answer of `nearest` is better than the coded values `start`."""
        down, across, values, old = self.down, self.across, start, _FIRST
        debt = torch.zeros_like(start)  # the scaled multipliers
        last = _LAST * float(down.values.mean() * across.values.mean()) ** _GROWTH
        dtype = fast_dtype(start.device) if start.numel() >= _FAST_FROM else start.dtype
        left, right = down.vectors.to(dtype), across.vectors.to(dtype)
        for step in range(1, steps + 1):
            penalty = _FIRST * (last / _FIRST) ** ((step / steps) ** _HASTE)
            debt.mul_(old / penalty)
            errors = _from_left(left.mT, self._in_units(values - debt).to(dtype)) @ right
            errors = errors.div_(torch.outer(down.values / penalty, across.values).add_(1))
            errors = (_from_left(left, errors) @ right.T).to(debt.dtype)
            debt.add_(errors.div_(down.units[:, None]).div_(across.units)).add_(self._weight)
            del errors, values
            values, old = nearest(debt, step / steps), penalty
            debt.sub_(values)
        del debt, left, right
        return bool(self.cost(values) < self.cost(start))

    def cost(self, values: Tensor) -> Tensor:
        """Up to a constant factor."""
        errors = _from_left(self.down.vectors.mT, self._in_units(values.clone())) @ self.across.vectors
        return self.down.values @ errors.square_() @ self.across.values

    def _in_units(self, values: Tensor) -> Tensor:
        """Their errors, in place."""
        return values.sub_(self._weight).mul_(self.down.units[:, None]).mul_(self.across.units)


def _from_left(blocks: Tensor, matrix: Tensor) -> Tensor:
    return (blocks @ matrix.reshape(*blocks.shape[:-1], -1)).view(matrix.shape)


def best_factors(values: Tensor, targets: Tensor, importance: Tensor) -> Tensor:
    """The factor that brings each run along the last dimension nearest to its targets; zero for a run of zeros."""
    weighted = values * importance
    return (weighted * targets).sum(-1, keepdim=True) / weighted.mul_(values).sum(-1, keepdim=True).clamp_min(1e-30)
