"""Symmetric matrices in half the space, or in a quarter."""

from collections.abc import Mapping

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import diagonal_of

_ONE = 2**15 - 1


def folded(lower: Tensor, narrow: bool) -> dict[str, Tensor]:
    """From lower triangles [..., n, n], which are used up. The two halves of the diagonal share one square.

    If it is `narrow`, correlations are kept in place of the entries, as 16-bit fractions.
    """
    diagonal, side = diagonal_of(lower).clone(), lower.shape[-1]
    if narrow:
        unit = diagonal.clamp_min(1e-37).rsqrt()
        lower = lower.mul_(unit[..., None, :]).mul_(unit[..., None] * _ONE).round_().clamp_(-_ONE, _ONE)
    half, rest, dtype = -(-side // 2), side // 2, torch.int16 if narrow else lower.dtype
    within = lower[..., :half, :half].tril(-1)
    within[..., :rest, :rest] += lower[..., half:, half:].tril(-1).mT
    return {"diagonal": diagonal, "within": within.to(dtype), "across": lower[..., half:, :half].to(dtype, copy=True)}


def unfolded(tensors: Mapping[str, Tensor]) -> Tensor:
    diagonal, within, across = tensors["diagonal"], tensors["within"], tensors["across"]
    (rest, half), matrix = across.shape[-2:], diagonal.new_empty(*diagonal.shape, diagonal.shape[-1])
    matrix[..., half:, :half], matrix[..., :half, half:] = across, across.mT
    for corner, triangle in ((slice(half), within.tril(-1)), (slice(half, None), within[..., :rest, :rest].triu(1))):
        matrix[..., corner, corner] = triangle + triangle.mT
    if within.dtype == torch.int16:
        unit = diagonal.sqrt()
        matrix.mul_(unit[..., None, :]).mul_(unit[..., None] / _ONE)
    diagonal_of(matrix).copy_(diagonal)
    return matrix


def folded_size(side: int, narrow: bool) -> int:
    return 4 * side + (2 if narrow else 4) * side * -(-side // 2)
