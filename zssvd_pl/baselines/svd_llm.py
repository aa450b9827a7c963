"""SVD-LLM's update after truncation (Wang et al., arXiv 2403.07378), in its closed form."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import damped_cholesky
from zssvd_pl.compression.pipelines.base import Fit, PipelineContext, Stage
from zssvd_pl.compression.pipelines.sequential import InOrder
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_factors_zssvd import Factors


@dataclass
class LeftUpdate(InOrder):
    """Each right factor stays. The left one is fitted by least squares to W X, for the inputs X that it now gets."""

    def solved(
        self, context: PipelineContext, stage: Stage, hessian: Tensor, drifts: Iterable[Tensor]
    ) -> dict[Target, Fit]:
        factored = (target for target in stage if target.name in context.ranks)
        return {t: Fit(factors=refitted(context.weights.original(t), context.truncated(t), hessian)) for t in factored}


def refitted(weight: Tensor, factors: Factors, hessian: Tensor) -> Factors:
    left, right = factors
    seen = right @ hessian
    if (cholesky := damped_cholesky(seen @ right.T, 0, 1e-5).factor) is None:
        return factors
    return Factors(left + torch.cholesky_solve(seen @ (weight - left @ right).T, cholesky).T, right)
