"""How far an output Hessian can be trusted, by gradients that it has not seen.

Error feedback under G leaves noise with the covariance det(G)^(1/m) G^-1, which costs det(G)^(1/m) g' G^-1 g on a
gradient g. So each estimate of G can be priced on held-back text without rounding anything.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from zssvd_pl.algorithm.hessians import by_blocks, diagonal_of, factorized, keep_correlations, usual_level

_MULTIPLES = (1, 1 / 4, 4)  # of the prior's weight


class Trust(NamedTuple):
    """The share of its correlations that a Hessian keeps, and whether it keeps even its diagonal."""

    correlations: float
    diagonal: bool = True

    def applied(self, hessian: Tensor, reach: Tensor | None) -> Tensor:
        """In place."""
        diagonal_of(hessian).copy_(self.diagonal_for(hessian, reach))
        return keep_correlations(hessian, self.correlations)

    def diagonal_for(self, hessian: Tensor, reach: Tensor | None) -> Tensor:
        """Without its own it weighs all rows alike, each in its own unit, as no Hessian would."""
        own = diagonal_of(hessian)
        return own.clone() if self.diagonal else usual_level(own, reach).expand_as(own)


def trust_in(hessian: Tensor, prior_weight: float, gradients: Tensor, reach: Tensor | None) -> Trust:
    """Whichever costs the least on the `gradients` [count, m]. On a tie it is the prior's."""
    offers = [*(Trust(1 / (1 + prior_weight * multiple)) for multiple in _MULTIPLES), Trust(0), Trust(0, False)]

    def cost(offer: Trust) -> Tensor:
        if not offer.correlations:
            diagonal = offer.diagonal_for(hessian, reach).flatten()
            return (gradients.square() / diagonal).sum().log() + diagonal.log().mean()
        lower = factorized(lambda: offer.applied(hessian.clone(), reach))
        whitened = by_blocks(gradients, lower, lambda g, r: solve_triangular(r.mT, g, upper=True, left=False))
        return whitened.square().sum().log() + 2 * diagonal_of(lower).log().mean()

    return offers[int(torch.stack(list(map(cost, offers))).nan_to_num(torch.inf).argmin())]
