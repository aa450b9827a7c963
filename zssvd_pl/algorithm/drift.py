"""Making up for what the layers before a matrix have lost, by least squares."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import damped_cholesky
from zssvd_pl.algorithm.linalg import lengths_of

_RIDGE, _SHRINKAGE = 0.01, 0.05  # a larger matrix is harder to round, however sure the step is
_HALF_STEP, _STEPS = 35, (0.5, 0.75)  # tokens for each channel; the shortest and the longest


def trusted_share(channels: int, tokens: int) -> float:
    """Of a least-squares step. Its gain is the same on any amount of text, and its noise falls with that."""
    return min(max(_STEPS[0], tokens / (tokens + _HALF_STEP * channels)), _STEPS[1])


def least_squares_step(
    drifts: Sequence[Tensor], hessian: Tensor, prior_weight: float = 0.0, reach: Tensor | None = None
) -> list[Tensor]:
    """R'X (X'X)^-1, damped, for each R'X: the change in a matrix that best adds R to its outputs on the inputs X."""
    lower = damped_cholesky(hessian, _RIDGE, _SHRINKAGE + prior_weight, reach=reach).factor
    if lower is None:
        return [torch.zeros_like(drift) for drift in drifts]
    solve = partial(torch.linalg.solve_triangular, left=False)  # `cholesky_solve` would copy the factor
    return [solve(lower, solve(lower.T, drift, upper=True), upper=False) for drift in drifts]


def token_weights(streams: Sequence[Tensor], windows: int) -> Tensor:
    """[tokens, 1]. A norm divides an error by the length of the residual stream, so tokens whose stream is longer than
    their window's median are weighted down to that. Otherwise an attention sink would outweigh all others."""
    lengths = torch.stack([lengths_of(stream) for stream in streams]).amax(0).view(windows, -1).clamp_min(1e-20)
    return (lengths.sort().values[:, lengths.shape[1] // 2, None] / lengths).clamp_max(1).view(-1, 1)
