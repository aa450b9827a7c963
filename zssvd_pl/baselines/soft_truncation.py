"""Dobi-SVD's differentiable truncation of a layer's outputs."""

from typing import Any

import torch
from torch import Tensor

from zssvd_pl.algorithm.linalg import eigh

_SHARPNESS = 10.0


def gates(count: int, rank: Tensor) -> Tensor:
    """Near 1 for the components before a real `rank`, and near 0 after it."""
    return 0.5 + 0.5 * torch.tanh(_SHARPNESS * (rank.clamp(1, count) - torch.arange(1, count + 1, device=rank.device)))


def softly_truncated(outputs: Tensor, rank: Tensor) -> Tensor:
    """U diag(sigma gates) V' of a matrix."""
    if len(outputs) > outputs.shape[1]:
        return softly_truncated(outputs.T, rank).T
    return _Gated.apply(outputs, gates(len(outputs), rank))


def leading_directions(outputs: Tensor, rank: int) -> Tensor:
    """The first right singular vectors, one in each row; zero where the matrix has no more."""
    if len(outputs) > outputs.shape[1]:
        return _spectrum(outputs.T)[1].T[:rank]
    squares, vectors = _spectrum(outputs)
    return (vectors * torch.where(squares > 1e-10 * squares[0], squares.rsqrt(), 0)).T[:rank] @ outputs


def _spectrum(wide: Tensor) -> tuple[Tensor, Tensor]:
    squares, vectors = eigh(wide @ wide.T)
    return squares.flip(0).clamp_min(0), vectors.flip(1)


class _Gated(torch.autograd.Function):
    """U diag(g) U' A. Only pairs of components with different gates need a division, so ties elsewhere do no harm."""

    @staticmethod
    def forward(ctx: Any, wide: Tensor, gate: Tensor) -> Tensor:
        squares, vectors = _spectrum(wide)
        ctx.save_for_backward(wide, gate, squares, vectors)
        return (vectors * gate) @ vectors.T @ wide

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor, Tensor]:
        (wide, gate, squares, vectors), (incoming,) = ctx.saved_tensors, outputs
        inner, gaps = vectors.T @ (incoming @ wide.T) @ vectors, squares[:, None] - squares
        apart = gaps.abs() > 1e-6 * torch.maximum(squares[:, None], squares)
        turning = torch.where(apart, (gate[:, None] - gate) / gaps, 0) * (inner + inner.T)
        return (vectors * gate) @ vectors.T @ incoming + vectors @ turning @ vectors.T @ wide, inner.diagonal()
