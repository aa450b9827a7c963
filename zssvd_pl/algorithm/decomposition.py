"""The whitened SVD A = R' W S = U Sigma V', its truncation, and the first-order scores.

Only the singular vectors of the shorter side are computed, from the small Gram matrix. The other factor is a
projection of W, so nothing is ever divided by a singular value and a zero weight is no special case.
"""

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.portable.codec_factors_zssvd import Factors, in_float64


def decompose(weight: Tensor, hessians: Hessians) -> tuple[Tensor, Tensor]:
    """The singular values [r], largest first, and the shorter side's singular vectors [r, r], one per row."""
    if weight.shape[0] > weight.shape[1]:
        return decompose(weight.T, Hessians(hessians.output, hessians.input))
    whitened = in_float64(hessians.input.multiply(hessians.output.multiply(weight.T).T))  # squaring needs the digits
    gram = whitened @ whitened.T
    squares, vectors = torch.linalg.eigh(
        gram if hessians.input.response is None else gram + in_float64(hessians.input.response)
    )
    values, vectors = squares.flip(0).clamp_min(0).sqrt().to(weight.dtype), vectors.T.flip(0).to(weight.dtype)
    return values.to(weight.device), vectors.to(weight.device)


def project(weight: Tensor, hessians: Hessians, vectors: Tensor) -> Factors:
    """The part of W that lies along `vectors` [k, r], some rows from `decompose`: R'^-1 U_k Sigma_k V_k' S^-1."""
    if weight.shape[0] > weight.shape[1]:
        left, right = project(weight.T, Hessians(hessians.output, hessians.input), vectors)
        return Factors(right.T, left.T)
    return Factors(hessians.output.divide(vectors).T, vectors @ hessians.output.multiply(weight.T).T)


def truncate(weight: Tensor, hessians: Hessians, rank: int) -> Factors:
    """The matrix of the given rank that is nearest to W under the Hessians."""
    return project(weight, hessians, decompose(weight, hessians)[1][:rank])


def loss_changes(components: Factors, gradient: Tensor) -> Tensor:
    """Delta L_i = -sigma_i u_i' H v_i = -<G, left_i right_i>: the first-order effect of dropping each component."""
    return -(components.left * (gradient @ components.right.T)).sum(0)


def effective_rank(matrix: Tensor, energy: float = 0.95) -> int:
    """The fewest components that hold the given share of the squared singular values."""
    held = decompose(matrix, Hessians())[0].cpu().double().square().cumsum(0)
    return int((held < energy * held[-1]).sum()) + 1 if held[-1] > 0 else 0
