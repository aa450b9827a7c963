"""ADMM refinement: a search for a smaller tr(G E A E') than error feedback finds, which never revisits an entry.

It is ADMM between the continuous problem and the codes (Leng et al., arXiv 1707.09870), with a penalty that rises until
the codes freeze (as in ALPS; Meng et al., arXiv 2406.07831). In the eigenvectors of the two Hessians the continuous
step is a plain division, so a step is four matrix products.
"""

from collections.abc import Callable, Iterator, Sequence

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
_ON_CPU, _ON_DEVICE = 2**20, 2**26  # weights in a batch
LONGEST_SIDE = 23_000  # beyond this, cuSOLVER is reported to refuse an eigendecomposition
REFITTING = 0.75  # the share of the search in which scales may follow the codes

Nearest = Callable[[Tensor, float], Tensor]  # from targets and the share of the search that is done, to coded values


class Side:
    """Hessians of one shape, each as diag(units) V diag(values) V' diag(units), with its values' geometric mean at 1.

    The units are halfway between what an error costs if no other channel makes up for it, and if all do.

    Attributes:
        vectors: [blocks of all Hessians, side, side], and `units` and `values` [Hessians, channels].
    """

    def __init__(self, factors: Sequence[LDL]) -> None:
        order, triangle, pivots = (_stacked(parts) for parts in zip(*factors, strict=True))
        side, channels = triangle.shape[-1], order.shape[1]
        places = (order + channels * torch.arange(len(order), device=order.device)[:, None]).view(-1, side)
        lower = (triangle.reshape(-1, side, side) * pivots.flatten()[places].sqrt()[:, None]).flip(-2, -1)
        units = (lower.norm(dim=-1) * inverse_diagonal(lower).rsqrt()).sqrt()
        hessian = lower.div_(units[..., None]) @ lower.mT
        del lower, triangle
        values, vectors = eigh(hessian)
        del hessian
        back, values = places.flip(-1).flatten().argsort(), values.reshape(order.shape)
        values = values.maximum(1e-7 * values.amax(1, keepdim=True))
        self.vectors = vectors.reshape(-1, side).index_select(0, back).view(-1, side, side)
        self.units, self.values = units.flatten()[back].view(order.shape), values / values.log().mean(1, True).exp()


class ADMM:
    """For matrices of one shape, each by itself but all at once. Values are [matrices, rows, columns]."""

    @staticmethod
    def batches(problems: Sequence[Problem]) -> Iterator[list[int]]:
        """The places of those that it serves: a Hessian must couple their rows, and one their columns.

        It needs about twice the memory of LDLQ, so a batch has at most half of them.
        """
        alike: dict[object, list[int]] = {}
        for place, (weight, down, across) in enumerate(problems):
            sides = [factors.triangle.shape[-1] for factors in (down, across) if factors.triangle is not None]
            if len(sides) == 2 and max(sides) <= LONGEST_SIDE:
                alike.setdefault((weight.shape, *sides), []).append(place)
        for places in alike.values():
            weight = problems[places[0]].weight
            count = max(1, min(len(problems) // 2, (_ON_CPU if weight.is_cpu else _ON_DEVICE) // weight.numel()))
            yield from (places[start : start + count] for start in range(0, len(places), count))

    def __init__(self, problems: Sequence[Problem]) -> None:
        weights, downs, acrosses = zip(*problems, strict=True)
        self._weight, self.down, self.across = _stacked(weights), Side(downs), Side(acrosses)

    def search(self, start: Tensor, nearest: Nearest, steps: int) -> list[bool]:
        """For each matrix, whether the last answer of `nearest` is better than the coded values `start`."""
        down, across, values = self.down, self.across, start
        debt = torch.zeros_like(start)  # the scaled multipliers
        last = _LAST * (down.values.mean(1) * across.values.mean(1))[:, None, None] ** _GROWTH
        dtype = fast_dtype(start.device) if start[0].numel() >= _FAST_FROM else start.dtype
        left, right, old = down.vectors.to(dtype), across.vectors.to(dtype), torch.full_like(last, _FIRST)
        for step in range(1, steps + 1):
            penalty = _FIRST * (last / _FIRST) ** ((step / steps) ** _HASTE)
            debt.mul_(old / penalty)
            errors = _from_left(left.mT, self._in_units(values - debt).to(dtype)) @ right
            errors = errors.div_((down.values[..., None] / penalty * across.values[:, None]).add_(1))
            errors = (_from_left(left, errors) @ right.mT).to(debt.dtype)
            debt.add_(errors.div_(down.units[..., None]).div_(across.units[:, None])).add_(self._weight)
            del errors, values
            values, old = nearest(debt, step / steps), penalty
            debt.sub_(values)
        del debt, left, right
        return (self.cost(values) < self.cost(start)).tolist()

    def cost(self, values: Tensor) -> Tensor:
        """Of each, up to a constant factor."""
        errors = _from_left(self.down.vectors.mT, self._in_units(values.clone())) @ self.across.vectors
        return (self.down.values[:, None] @ errors.square_() @ self.across.values[..., None]).flatten()

    def _in_units(self, values: Tensor) -> Tensor:
        """Their errors, in place."""
        return values.sub_(self._weight).mul_(self.down.units[..., None]).mul_(self.across.units[:, None])


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    """A single one is not copied."""
    return torch.stack(list(tensors)) if len(tensors) > 1 else tensors[0][None]


def _from_left(blocks: Tensor, matrix: Tensor) -> Tensor:
    return (blocks @ matrix.reshape(*blocks.shape[:-1], -1)).view(matrix.shape)


def best_factors(values: Tensor, targets: Tensor, importance: Tensor) -> Tensor:
    """The factor that brings each run along the last dimension nearest to its targets; zero for a run of zeros."""
    weighted = values * importance
    return (weighted * targets).sum(-1, keepdim=True) / weighted.mul_(values).sum(-1, keepdim=True).clamp_min(1e-30)
