"""Block quantizers for other runtimes' formats: they may scale the columns first, and refine their codes by ADMM."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import ADMM
from zssvd_pl.algorithm.hessians import Cholesky, Hessians, factor_together
from zssvd_pl.algorithm.ldlq import Codes, Problem
from zssvd_pl.algorithm.quantizers.block import BlockQuantizer
from zssvd_pl.algorithm.quantizers.grid_rounding import even_columns, shared_columns
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.portable.layout_zssvd import Tensors

_OWN_EVENING = 0.2  # an exponent, chosen on matrices of SmolLM2-135M and GPT-2


class ScaledQuantizer(BlockQuantizer):
    """Its scheme has `column_scales`, of one of the `scale_kinds`."""

    scale_kinds: tuple[bool | str, ...] = (False, "shared", "own")
    evening_limits = -2.1, 2.1  # logarithms
    annealing = 0

    @abstractmethod
    def storable(self, scales: Tensor) -> Tensor:
        """Column scales near these, which the layer before can take over."""

    @abstractmethod
    def refined(self, starts: list[Codes], annealing: ADMM) -> list[Codes]:
        """Other codes and scales, if they are better."""

    def as_coded(self, job: Job, scales: Tensor) -> tuple[Job, Tensor]:
        """With the matrix that the blocks are to stand for, and the scales in the order of its columns."""
        scaled = cast(Any, job.layout.scheme).column_scales
        return job._replace(matrices=[job.matrices[0] / scales]) if scaled else job, scales

    def schemes(self, rows: int, columns: int) -> list[Any]:
        kinds = () if columns % self.groups[0] else self.scale_kinds
        return [replace(cast(Any, self.scheme), column_scales=kind) for kind in kinds]

    def expected_errors(
        self, schemes: Sequence[Any], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        down, across = hessians.output.importances(weight[:, 0]), hessians.input.importances(weight[0])
        scales = (self.column_scales(hessians.input, weight, scheme.column_scales) for scheme in schemes)
        return [self.sampled_error(weight, down, across, divisors) for divisors in scales]

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        kinds = [cast(Any, job.layout.scheme).column_scales for job in jobs]
        pairs = list(zip(jobs, kinds, strict=True))
        factor_together((job.hessians.input for job, kind in pairs if kind == "own"), False)
        scales = [self.column_scales(job.hessians.input, job.matrices[0], kind) for job, kind in pairs]
        coded, divisors = zip(*map(self.as_coded, jobs, scales), strict=True)
        found = self.solve(self.problems(coded, divisors))
        return [
            self.tensors(job.layout, codes) | ({"input_scale": factors.view(torch.uint8)} if kind else {})
            for (job, kind), factors, codes in zip(pairs, scales, found, strict=True)
        ]

    def with_admm(self, steps: int) -> Self:
        twin = copy.copy(self)
        twin.annealing = steps
        return twin

    def solve(self, problems: Sequence[Problem]) -> list[Codes]:
        found = dict(enumerate(super().solve(problems)))
        for places in ADMM.batches(problems) if self.annealing else ():
            refined = self.refined([found[place] for place in places], ADMM([problems[place] for place in places]))
            found |= zip(places, refined, strict=True)
        return list(found.values())

    def column_scales(self, cholesky: Cholesky, weight: Tensor, kind: str | bool) -> Tensor:
        """Smaller steps where errors cost more, after AWQ (Lin et al., arXiv 2306.00978)."""
        ones = torch.ones_like(weight[0])
        if kind == "own":
            return self.storable(even_columns(weight, cholesky.importances(ones), _OWN_EVENING, self.evening_limits))
        return shared_columns(cholesky, ones) if kind else ones
