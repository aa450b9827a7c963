"""Sharing each token's gradient between the two Hessians.

An error E costs (g' E x)^2 on a token. Two Hessians take g and x to be independent, but large gradients meet rare
inputs. So the length of g is split between the sides: a token adds g g' / |g| to G, and |g| x x' to A. The product of
the two is the same, A learns which inputs matter, and G no longer rests on a few tokens.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_LONGEST = 8  # mean lengths; the tokens beyond are sinks, whose one input is protected
_TINY = 1e-30


def balanced(gradients: Tensor, lengths: Tensor) -> Tensor:
    """Rows g / sqrt |g|, in their own dtype."""
    return torch.mul(gradients, lengths.clamp_min(_TINY).rsqrt()[:, None], out=torch.empty_like(gradients))


def output_scale(lengths: Tensor) -> Tensor:
    """The factor that gives such a G the mean |g|^2 as its trace, and so the unit of the loss."""
    return _relative(lengths).square_().mean() * lengths.mean()


def input_weights(lengths: Sequence[Tensor], rows: Sequence[int]) -> Tensor:
    """Of each token, with a mean of 1, for layers of so many rows that share their A."""
    total = torch.stack([_relative(one) * count for one, count in zip(lengths, rows, strict=True)]).sum(0)
    return total / total.mean()


def _relative(lengths: Tensor) -> Tensor:
    """Without any gradient all are alike."""
    return ((lengths + _TINY) / (lengths.mean() + _TINY)).clamp_max_(_LONGEST)
