"""Symmetric matrices in half the space, or in a quarter."""

from collections.abc import Mapping

import torch
from torch import Tensor

_ONE = 2**15 - 1


def folded(lower: Tensor, narrow: bool) -> dict[str, Tensor]:
    """From a lower triangle, which is used up. The two halves of the diagonal share one square.

    If it is `narrow`, correlations are kept in place of the entries, as 16-bit fractions.
    """
    diagonal, half = lower.diagonal().clone(), -(-len(lower) // 2)
    if narrow:
        unit = diagonal.clamp_min(1e-37).rsqrt()
        lower = lower.mul_(unit).mul_(unit[:, None] * _ONE).round_().clamp_(-_ONE, _ONE)
    within, rest = lower[:half, :half].tril(-1), len(lower) - half
    within[:rest, :rest] += lower[half:, half:].tril(-1).T
    dtype = torch.int16 if narrow else lower.dtype
    return {"diagonal": diagonal, "within": within.to(dtype), "across": lower[half:, :half].to(dtype, copy=True)}


def unfolded(tensors: Mapping[str, Tensor]) -> Tensor:
    diagonal, within, across = tensors["diagonal"], tensors["within"], tensors["across"]
    (rest, half), matrix = across.shape, diagonal.new_empty(len(diagonal), len(diagonal))
    matrix[half:, :half], matrix[:half, half:] = across, across.T
    first, second = within.tril(-1), within[:rest, :rest].triu(1)
    matrix[:half, :half], matrix[half:, half:] = first + first.T, second + second.T
    if within.dtype == torch.int16:
        unit = diagonal.sqrt()
        matrix.mul_(unit).mul_(unit[:, None] / _ONE)
    matrix.diagonal().copy_(diagonal)
    return matrix


def folded_size(side: int, narrow: bool) -> int:
    return 4 * side + (2 if narrow else 4) * side * -(-side // 2)
