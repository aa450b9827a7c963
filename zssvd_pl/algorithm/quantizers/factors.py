"""Rounding two factors, with any code."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import project
from zssvd_pl.algorithm.hessians import Hessians, damped_cholesky
from zssvd_pl.portable.codec_factors_zssvd import Factors

_RANKS = 40  # the most that a matrix is offered at one width


class _Coded(Protocol):
    def matrix(self) -> Tensor: ...


Coded = TypeVar("Coded", bound=_Coded)
RoundMatrices = Callable[[Sequence[Tensor], Sequence[Hessians]], list[Coded]]


def offered_ranks(short: int) -> range:
    """Multiples of 16, for a matrix whose shorter side is so long."""
    step = 16 * -(-short // (16 * _RANKS))
    return range(step, short, step)


def round_pair(
    factors: Sequence[Factors],
    all_hessians: Sequence[Hessians],
    rights: RoundMatrices[Coded],
    lefts: RoundMatrices[Coded],
) -> list[list[Coded]]:
    """[right, left] for each. The right factor is rounded first, and the left one is fitted to it and then rounded."""
    pairs = [_rotated(pair, hessians) for pair, hessians in zip(factors, all_hessians, strict=True)]
    seen = (hessians.output.multiply(pair.left.T) for pair, hessians in zip(pairs, all_hessians, strict=True))
    inner = [
        Hessians(hessians.input, damped_cholesky(left @ left.T, 1e-4))
        for hessians, left in zip(all_hessians, seen, strict=True)
    ]
    rounded = rights([pair.right for pair in pairs], inner)
    fitted, outer = zip(*map(_refitted, pairs, (right.matrix() for right in rounded), all_hessians), strict=True)
    return [list(both) for both in zip(rounded, lefts(fitted, outer), strict=True)]


class Spreads(NamedTuple):
    """What `round_pair` meets at each rank, which is the first dimension.

    After the rotation all entries of a column of the right factor have one spread, as do those of a row of the left,
    and feedback brings the other factor's part down to the geometric mean of the singular values.

    Attributes:
        columns: The squared lengths of the right factor's columns, and `rows` those of the left one's rows.
        means: That geometric mean.
    """

    columns: Tensor
    rows: Tensor
    means: tuple[Tensor, Tensor]

    @classmethod
    def of(cls, weight: Tensor, hessians: Hessians, vectors: Tensor) -> "Spreads":
        left, right = balanced_in(project(weight, hessians, vectors), hessians)
        counts = torch.arange(1, len(right) + 1, device=right.device)
        lefts, rights = (
            (side.square().sum(1).clamp_min(1e-30).log().cumsum(0) / counts).exp()
            for side in (hessians.output.multiply(left.T), hessians.input.multiply(right))
        )
        return cls(right.square().cumsum(0), left.T.square().cumsum(0), (lefts, rights))

    def stakes(self, in_right: Tensor, in_left: Tensor) -> list[float]:
        """From each factor's own, on its outer side."""
        return list((in_right * self.means[0] + in_left * self.means[1]).tolist())


def _rotated(factors: Factors, hessians: Hessians) -> Factors:
    """A random rotation in rank space spreads the large components over all rows, after QuIP (Chee et al., arXiv
    2307.13304). It cancels in the product, so nothing of it is stored."""
    left, right = balanced_in(factors, hessians)
    seeded = torch.Generator("cpu").manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(len(right), len(right), generator=seeded, dtype=left.dtype, device="cpu")).Q
    return Factors(left @ rotation.to(left.device), rotation.T.to(left.device) @ right)


def _refitted(factors: Factors, right: Tensor, hessians: Hessians) -> tuple[Tensor, Hessians]:
    """The left factor by least squares, drawn by a ridge toward what it was, and the Hessians of its errors."""
    exact, actual = hessians.input.multiply(factors.right), hessians.input.multiply(right)
    left, inner = factors.left, damped_cholesky(actual @ actual.T, 1e-4)
    if inner.factor is not None:
        fitted = inner.divide(torch.linalg.solve_triangular(inner.factor, actual @ (exact - actual).T, upper=False).T)
        left = left + left @ fitted
    return left, Hessians(inner, hessians.output)


def balanced_in(factors: Factors, hessians: Hessians) -> Factors:
    """The same product, with each component as long under the Hessians on its left as on its right."""
    lefts, rights = (
        hessians.output.multiply(factors.left.T).norm(dim=1),
        hessians.input.multiply(factors.right).norm(dim=1),
    )
    scaled = factors.rescaled((rights / lefts).sqrt())
    return scaled.rescaled((scaled.right.norm() / scaled.left.norm()).sqrt().expand(len(lefts)))
