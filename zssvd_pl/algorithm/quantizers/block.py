"""Quantizers that code each block of a row by itself, with scales that are fitted just before the block is rounded."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import Hessians, factor_together, ldls_of
from zssvd_pl.algorithm.ldlq import Codes, Problem, Tiles, ldlq
from zssvd_pl.algorithm.quantizers.base import Quantizer, error_from_sample, sampled_rows
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.portable.layout_zssvd import Layout, Scheme, Tensors

_SAMPLE_NUMBERS = 2**14
_ROW_STEPS = 24  # coupled rows are taken in about so many steps, however many they are


class BlockQuantizer(Quantizer):
    """A subclass gives its `scheme`, says how to `round` a block, and turns the codes into `tensors`.

    Attributes:
        groups: The columns of a block, which must divide a row, and then any runs within it that have to stay adjacent
            in act-order. The columns within the last of these keep their order.
    """

    groups: tuple[int, ...]
    scheme: Scheme

    @abstractmethod
    def round(self, tiles: Tiles) -> tuple[Tensor, Codes]:
        """The values nearest to the tiles' targets, and their codes. `ldlq.by_columns` adds feedback within a tile."""

    @abstractmethod
    def tensors(self, layout: Layout, codes: Codes) -> Tensors:
        """The tensors to store for a whole matrix's codes."""

    def schemes(self, rows: int, columns: int) -> Sequence[Scheme]:
        return [] if columns % self.groups[0] else [self.scheme]

    def expected_errors(
        self, schemes: Sequence[Any], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        down, across = hessians.output.importances(weight[:, 0]), hessians.input.importances(weight[0])
        return [self.sampled_error(weight, down, across)] * len(schemes)

    def sampled_error(self, weight: Tensor, down: Tensor, across: Tensor, scales: Tensor | None = None) -> float:
        """From some rows that are rounded without feedback, weighed by the pivots of both sides.

        `scales` are those by which the columns are divided before they are rounded.
        """
        sample, stake = sampled_rows(weight, down, across, _SAMPLE_NUMBERS)
        if scales is not None:
            sample, across = sample / scales, across * scales.square()
        return error_from_sample(self.nearest(sample, across) - sample, sample, across, stake)

    def nearest(self, weight: Tensor, importance: Tensor) -> Tensor:
        """The rounded matrix without any feedback."""
        width, device = self.groups[0], weight.device
        targets = weight.unflatten(1, (-1, width)).transpose(0, 1).clone(memory_format=torch.contiguous_format)
        identity = torch.eye(width, dtype=weight.dtype, device=device).expand(len(targets), -1, -1)
        rows, columns = (torch.arange(count, device=device) for count in weight.shape)
        places = (
            rows.new_zeros(len(targets), 1, 1),
            rows.expand(len(targets), -1)[..., None],
            columns.view(-1, 1, width),
        )
        tiles = Tiles(targets, identity, identity, None, None, importance.view(-1, 1, width), *places, width)
        return self.round(tiles)[0].transpose(0, 1).flatten(1)

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        found = self.solve(self.problems(jobs))
        return [self.tensors(job.layout, codes) for job, codes in zip(jobs, found, strict=True)]

    def problems(self, jobs: Sequence[Job], scales: Sequence[Tensor] = ()) -> list[Problem]:
        """`scales` are those by which each matrix's columns have been divided."""
        factor_together(job.hessians.output for job in jobs)
        across = ldls_of((job.hessians.input.hessian(job.matrices[0][0]) for job in jobs), self.groups, scales)
        return [Problem(job.matrices[0], job.hessians.output.ldl, one) for job, one in zip(jobs, across, strict=True)]

    def solve(self, problems: Sequence[Problem]) -> list[Codes]:
        return ldlq(problems, (-(-problems[0].coupled_rows // _ROW_STEPS), self.groups[0]), self.round)
