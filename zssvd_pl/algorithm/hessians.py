"""The Hessians of a layer's loss, on its input side (A) and its output side (G), and their factors.

An error E in the weight costs about tr(G E A E') / 2. Whitening multiplies by their Cholesky factors, and LDLQ feeds
rounding errors forward by their LDL factors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.errors import ZSSVDError


class LDL(NamedTuple):
    """A Hessian as U diag(pivots) U' for a unit upper triangle U, with its channels in the order of rounding.

    Attributes:
        order: The channels in that order. None, with `triangle`, if the Hessian is diagonal.
        pivots: What an error costs in each channel, in their own order, once the later ones have made up for it.
    """

    order: Tensor | None
    triangle: Tensor | None
    pivots: Tensor | None

    def importances(self, like: Tensor) -> Tensor:
        """The pivots, for channels `like` these."""
        return torch.ones_like(like) if self.pivots is None else self.pivots


@dataclass(frozen=True)
class Cholesky:
    """The Cholesky factor S of a Hessian S S': lower triangular [n, n], diagonal [n], or the identity (None).

    Attributes:
        response: W C W' for a part C of the Hessian that `factor` leaves out. Such a factor only decomposes that one W.
        power: Each input channel's mean square, which is the same for all layers that read that input.
    """

    factor: Tensor | None = None
    response: Tensor | None = None
    power: Tensor | None = None

    def multiply(self, x: Tensor) -> Tensor:
        """x S"""
        if self.factor is None:
            return x
        return x * self.factor if self.factor.ndim == 1 else x @ self.factor

    def divide(self, x: Tensor) -> Tensor:
        """x S^-1"""
        if self.factor is None or self.factor.ndim == 1:
            return x if self.factor is None else x / self.factor
        return torch.linalg.solve_triangular(self.factor, x, upper=False, left=False)

    @cached_property
    def ldl(self) -> LDL:
        """In act-order."""
        if self.factor is None or self.factor.ndim == 1:
            return LDL(None, None, None if self.factor is None else self.factor.square())
        return ldl_of(self._hessian)

    def hessian(self, like: Tensor) -> Tensor:
        """S S', for channels `like` these. It is shared, so it must not be changed."""
        if self.factor is None or self.factor.ndim == 1:
            return self.multiply(torch.ones_like(like)).square().diag()
        return self._hessian

    @cached_property
    def _hessian(self) -> Tensor:
        assert self.factor is not None
        return _gram(self.factor)


class Hessians(NamedTuple):
    """A layer's two Hessians, as their Cholesky factors S and R; the whitened weight is R' W S."""

    input: Cholesky = Cholesky()
    output: Cholesky = Cholesky()


def act_order(diagonal: Tensor, groups: Sequence[int] = (1,)) -> Tensor:
    """The channels by falling diagonal. `groups` are nested sizes, widest first, whose channels stay adjacent.

    The channels within the last of them keep their own order.
    """
    order, outer = torch.arange(len(diagonal), device=diagonal.device), len(diagonal)
    for size in groups:
        members = order.view(-1, outer // size, size)
        falling = diagonal[members].amax(-1).argsort(dim=-1, stable=True).flip(-1)
        order, outer = members.gather(1, falling[..., None].expand_as(members)).flatten(), size
    return order


def ldl_of(hessian: Tensor, groups: Sequence[int] = (1,)) -> LDL:
    order = act_order(hessian.diagonal(), groups)
    last_first = order.flip(0)
    lower = damped_cholesky(hessian.index_select(0, last_first).index_select(1, last_first), 0).factor
    if lower is None:
        return LDL(None, None, None)
    diagonal = lower.diagonal().clone()
    return LDL(order, lower.div_(diagonal).flip(0, 1), diagonal.square()[last_first.argsort()])


def _gram(lower: Tensor) -> Tensor:
    """L L' for a lower triangle, by halves, which skips most of its zeros."""
    half = len(lower) // 2
    if half < 128:
        return lower @ lower.T
    top, side, bottom = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    across = side @ top.T
    return torch.cat([torch.cat([_gram(top), across.T], 1), torch.cat([across, _gram(bottom).addmm_(side, side.T)], 1)])


def damped_cholesky(covariance: Tensor, ridge: float, shrinkage: float = 0.0) -> Cholesky:
    """S with S S' = C + shrinkage diag(C) + ridge mean(diag C) I. The ridge grows tenfold until that factorises."""
    level = covariance.diagonal().mean()
    if level == 0:
        return Cholesky()
    for _ in range(12):
        damped = covariance.clone()
        damped.diagonal().mul_(1 + shrinkage).add_(ridge * level)
        factor, failed = torch.linalg.cholesky_ex(damped)
        if not failed:
            return Cholesky(factor)
        ridge = max(10 * ridge, 1e-8)
    raise ZSSVDError("A covariance cannot be factorised at any ridge; check the model for non-finite activations.")


def diagonal_cholesky(scale: Tensor) -> Cholesky:
    """A diagonal S in which dead channels keep a small weight, so that it stays invertible."""
    level = scale.mean()
    return Cholesky(scale.clamp_min(1e-4 * level)) if level > 0 else Cholesky()
