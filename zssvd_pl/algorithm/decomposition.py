"""The whitened SVD A = R' W S = U Sigma V', its truncation, and the first-order scores.

Only the singular vectors of the shorter side are computed, from the small Gram matrix. The other factor is a
projection of W, so nothing is ever divided by a singular value and a zero weight is no special case.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm.whitening import Metric


class Factors(NamedTuple):
    """W' = left @ right, with left [m, k] and right [k, n]."""

    left: Tensor
    right: Tensor

    def product(self) -> Tensor:
        return self.left @ self.right

    def rescaled(self, scale: Tensor) -> "Factors":
        """The same product with column i of left multiplied by scale[i], wherever that is a usable number."""
        scale = torch.where(scale.isfinite() & (scale > 0), scale, 1)
        return Factors(self.left * scale, self.right / scale[:, None])

    def balanced(self) -> "Factors":
        """The same product with equal norms on both sides, which keeps both within the range of float16."""
        return self.rescaled((self.right.norm(dim=1) / self.left.norm(dim=0)).sqrt())


def decompose(weight: Tensor, metric: Metric) -> tuple[Tensor, Tensor]:
    """The singular values [r], largest first, and the shorter side's singular vectors [r, r], one per row."""
    if weight.shape[0] > weight.shape[1]:
        return decompose(weight.T, Metric(metric.output, metric.input))
    whitened = metric.input.multiply(metric.output.multiply(weight.T).T).double()  # squaring needs the digits
    squares, vectors = torch.linalg.eigh(whitened @ whitened.T)
    return squares.flip(0).clamp_min(0).sqrt().to(weight.dtype), vectors.T.flip(0).to(weight.dtype)


def project(weight: Tensor, metric: Metric, vectors: Tensor) -> Factors:
    """The part of W that lies along `vectors` [k, r], some rows from `decompose`: R'^-1 U_k Sigma_k V_k' S^-1."""
    if weight.shape[0] > weight.shape[1]:
        left, right = project(weight.T, Metric(metric.output, metric.input), vectors)
        return Factors(right.T, left.T)
    return Factors(metric.output.divide(vectors).T, vectors @ metric.output.multiply(weight.T).T)


def truncate(weight: Tensor, metric: Metric, rank: int) -> Factors:
    """The matrix of the given rank that is nearest to W in the metric."""
    return project(weight, metric, decompose(weight, metric)[1][:rank])


def loss_changes(components: Factors, gradient: Tensor) -> Tensor:
    """Delta L_i = -sigma_i u_i' H v_i = -<G, left_i right_i>: the first-order effect of dropping each component."""
    return -(components.left * (gradient @ components.right.T)).sum(0)


def effective_rank(matrix: Tensor, energy: float = 0.95) -> int:
    """The fewest components that hold the given share of the squared singular values."""
    held = decompose(matrix, Metric())[0].double().square().cumsum(0)
    return int((held < energy * held[-1]).sum()) + 1 if held[-1] > 0 else 0
