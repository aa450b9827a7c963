"""ADMM refinement: a search for a smaller tr(G E A E') than error feedback finds, which never revisits an entry.

It is ADMM between the continuous problem and the codes (Leng et al., arXiv 1707.09870), with a penalty that rises until
the codes freeze (as in ALPS; Meng et al., arXiv 2406.07831).

In the eigenvectors of G, the continuous step is to solve x (I + m A) = r for each row, with m its eigenvalue over the
penalty. The eigenvectors of a wide A would cost more than all else. So each step only improves the last x, by a share w
of its residual times (I + A)^-1. That is exact for m = 1, and w = 2 / (1 + m) converges fastest. It finds codes about
as good as the exact solution does, and a step is three matrix products.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.algorithm import admm_triton, kernels
from zssvd_pl.algorithm.hessians import LDL, by_blocks, diagonal_of, factorized, inverse_diagonal, inverse_from
from zssvd_pl.algorithm.ldlq import Problem
from zssvd_pl.algorithm.linalg import eigh, fast_dtype, in_tf32
from zssvd_pl.portable.kernel_launch_zssvd import Launch

# The penalty, in geometric means of the eigenvalues, as chosen on matrices of SmolLM2-135M and GPT-2. Codes freeze
# between 1 and 2. The last one grows with the arithmetic mean, as that is what a code costs which is still moving.
_FIRST, _LAST, _GROWTH = 0.3, 1.55, 0.4
_HASTE = 0.6  # below 1, more of the steps are near the end
# The geometric mean of A's eigenvalues, and the most that w may be. At 2, a row with a small m swings with its codes.
_LEVEL, _OVERSHOOT = 1 / 1.5, 1.15
_FAST_FROM = 2**16  # weights. The products are of errors alone, so 8 bits of their digits are plenty
_ON_CPU, _ON_DEVICE = 2**20, 2**26  # weights in a batch
LONGEST_SIDE = 23_000  # beyond this its copies of a Hessian would take more of a card than the rest of a run
_WIDE = 1024  # numbers for a program
REFITTING = 0.75  # the share of the search in which scales may follow the codes

Nearest = Callable[[Tensor, float], Tensor]  # from targets and the share of the search that is done, to coded values


class Side:
    """Hessians of one shape, each as diag(units) R R' diag(units), up to a factor. R R' has a determinant of 1.

    The units are halfway between what an error costs if no other channel makes up for it, and if all do.

    Attributes:
        units: [Hessians, channels], and `mean` [Hessians] the eigenvalues' arithmetic mean.
    """

    def __init__(self, factors: Sequence[LDL]) -> None:
        order, triangle, pivots = (_stacked(parts) for parts in zip(*factors, strict=True))
        side, channels = triangle.shape[-1], order.shape[1]
        places = (order + channels * torch.arange(len(order), device=order.device)[:, None]).view(-1, side)
        lower = (triangle.reshape(-1, side, side) * pivots.flatten()[places].sqrt()[:, None]).flip(-2, -1)
        back, lengths = places.flip(-1).flatten().argsort(), lower.norm(dim=-1)
        units = (lengths * inverse_diagonal(lower).rsqrt()).sqrt()
        self.units = units.flatten()[back].view(order.shape)
        level = (pivots.sqrt() / self.units).log().mean(1, keepdim=True).exp()  # the determinant is the pivots' product
        self.mean = ((lengths / units).view(order.shape) / level).square().mean(1)
        lower.view(*order.shape, side).div_((units.view(order.shape) * level)[..., None])
        self._roots = lower.view(-1, side).index_select(0, back).view(-1, side, side)

    def eigenpairs(self) -> tuple[Tensor, Tensor]:
        """The values [Hessians, channels], and the vectors [blocks of all Hessians, side, side]. It uses up R."""
        hessians = self._hessians()
        del self._roots
        values, vectors = eigh(hessians)
        return values.reshape(self.units.shape).clamp_min(1e-7), vectors

    def resolvents(self, level: float, dtype: torch.dtype) -> Tensor:
        """(level R R' + I)^-1 for each. It uses up R."""

        def shifted() -> Tensor:
            diagonal_of(hessians := self._hessians().mul_(level)).add_(1)
            return hessians

        lower = factorized(shifted)
        del self._roots
        return inverse_from(lower, dtype)

    def _hessians(self) -> Tensor:
        with in_tf32():
            return self._roots @ self._roots.mT


class ADMM:
    """For matrices of one shape, each by itself but all at once. Values are [matrices, rows, columns].

    Attributes:
        units: [matrices, 1, columns]. Their squares are what an error counts in each column, for `nearest`.
    """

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
        self._problems, self._weight, like = problems, _stacked(weights).contiguous(), weights[0]
        dtype = fast_dtype(like.device) if like.numel() >= _FAST_FROM else like.dtype
        across = Side(acrosses)
        self._resolvents, self.units = across.resolvents(_LEVEL, dtype), across.units[:, None]
        down = Side(downs)
        self._eigenvalues, vectors = down.eigenpairs()
        units = down.units.view(*vectors.shape[:2], 1)
        self._into, self._back = (vectors * units).to(dtype).mT, vectors.div_(units).to(dtype)
        self._last = _LAST * (down.mean * across.mean)[:, None, None] ** _GROWTH

    def search(self, values: Tensor, nearest: Nearest, steps: int) -> list[bool]:
        """For each matrix, whether the last answer of `nearest` is better than the coded `values`.

        The scaled multipliers are never held: they are the targets less the values.
        """
        before, targets = self.cost(values), values.clone(memory_format=torch.contiguous_format)
        x = torch.zeros_like(targets, dtype=self._back.dtype)
        shares = (torch.arange(steps + 1, device=values.device) / steps).pow(_HASTE).view(-1, 1, 1, 1)
        penalties = _FIRST * (self._last / _FIRST) ** shares
        m, reaches = self._eigenvalues[..., None] / (_LEVEL * penalties[1:]), 1 + penalties[:-1] / penalties[1:]
        w = (2 / (1 + m)).clamp_max(_OVERSHOOT)
        pulled, improved = _BY_TORCH if kernels.triton_trouble(values.device, _agrees) else _BY_TRITON
        for step, (reach, added, share, kept) in enumerate(zip(reaches, m - 1, w, 1 - w * m, strict=True), 1):
            pulled(r := torch.empty_like(x), targets, values, self._weight, reach, self.units)
            r = _from_left(self._into, r)
            improved(x, r, torch.addcmul(r, x, added, out=torch.empty_like(x)) @ self._resolvents, share, kept)
            torch.addcdiv(values, _from_left(self._back, r), self.units, value=-1, out=targets)
            del r, values
            values = nearest(targets, step / steps)
        del targets, x
        return (self.cost(values) < before).tolist()

    def cost(self, values: Tensor) -> Tensor:
        """tr(G E A E') of each."""
        costs = []
        for (weight, down, across), matrix in zip(self._problems, values, strict=True):
            errors = matrix - weight
            for order, triangle, pivots in (across, down):
                assert order is not None and triangle is not None and pivots is not None
                with in_tf32():
                    errors = by_blocks(errors.index_select(1, order), triangle, torch.matmul)
                errors = errors.mul_(pivots[order].sqrt()).T
            costs.append(errors.square_().sum())
        return torch.stack(costs)


def _pulled(out: Tensor, targets: Tensor, values: Tensor, weight: Tensor, reach: Tensor, units: Tensor) -> None:
    """r, before it is turned: the error of the values less the multipliers. The `targets` are used up."""
    torch.mul(targets.lerp_(values, reach).sub_(weight), units, out=out)


def _improved(x: Tensor, r: Tensor, solved: Tensor, share: Tensor, kept: Tensor) -> None:
    """The next x, and r less that, both in place."""
    r.sub_(x.mul_(kept).addcmul_(solved, share))


def _launched(kernel: Any, first: Tensor, *others: Tensor) -> None:
    count, height, length = first.shape
    launch = Launch(kernel, (count * height, -(-length // _WIDE)), height, length, _WIDE)
    launch(first, *(tensor.contiguous() for tensor in others))


_BY_TORCH, _BY_TRITON = (
    (_pulled, _improved),
    (partial(_launched, admm_triton.pulled), partial(_launched, admm_triton.improved)),
)


def _agrees(device: torch.device) -> bool:
    found = []
    for pulled, improved in (_BY_TORCH, _BY_TRITON):
        r, x, a, b, c = torch.arange(5 * 2 * 3 * 40, device=device).sin().view(5, 2, 3, 40)
        pulled(r, a, b, c, b[:, :1, :1], c[:, :1])
        improved(x, r, b, b[..., :1], c[..., :1])
        found.append(torch.stack([x, r]))
    return torch.allclose(found[0], found[1], atol=1e-5)


def _stacked(tensors: Sequence[Tensor]) -> Tensor:
    """A single one is not copied."""
    return torch.stack(list(tensors)) if len(tensors) > 1 else tensors[0][None]


def _from_left(blocks: Tensor, matrix: Tensor) -> Tensor:
    return (blocks @ matrix.reshape(*blocks.shape[:-1], -1)).view(matrix.shape)


def best_factors(values: Tensor, targets: Tensor, importance: Tensor) -> Tensor:
    """The factor that brings each run along the last dimension nearest to its targets; zero for a run of zeros."""
    weighted = values * importance
    return (weighted * targets).sum(-1, keepdim=True) / weighted.mul_(values).sum(-1, keepdim=True).clamp_min(1e-30)
