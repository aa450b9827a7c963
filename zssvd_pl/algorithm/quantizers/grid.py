"""The quantizer of the storage `Packed`: which grids and ranks it offers, and what rounding to them should cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.factors import Spreads, offered_ranks
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid, as_coded, round_factors, round_matrices
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import Trainable, TrainableScales
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.portable.codec_packing_zssvd import grouped
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout, PackedScheme
from zssvd_pl.portable.layout_zssvd import Layout, Tensors

_RANGE = 22.2  # the mean squared range of 64 standard normal numbers
# Where the grid clips, as measured on matrices of SmolLM2-135M.
_FULL_RANK_NOISE = {2: 0.13, 3: 0.0335, 4: 0.0075}
_FACTOR_NOISE = {2: 0.102, 3: 0.029, 4: 0.0071}
_ADMM_GAIN = 0.48  # over the bits, the share of that noise which ADMM takes off


@dataclass
class GridQuantizer(Quantizer):
    """`grid` at any of the `widths`; it is rotated only where its groups are whole."""

    grid: Grid
    widths: range
    factors: bool

    def schemes(self, rows: int, columns: int) -> list[PackedScheme]:
        short = min(rows, columns)
        ranks = (offered_ranks(short) if short >= 128 else range(4, short, 4)) if self.factors else ()
        offers: list[tuple[int | None, int]] = [(rank, bits) for bits in self.widths if bits <= 4 for rank in ranks]
        offers += [(None, bits) for bits in self.widths]
        group, scaled, rotated = self.grid.group, self.grid.column_scales, self._grid_for(columns).rotated
        return [
            PackedScheme(rank=k, bits=bits, group=group, column_scales=scaled, rotated=rotated) for k, bits in offers
        ]

    def expected_errors(
        self, schemes: Sequence[PackedScheme], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        """From the spread of each group and what feedback leaves of an error in each channel."""
        down, across = hessians.output.importances(weight[:, 0]), hessians.input.importances(weight[0])
        coded, ldl, _ = as_coded(weight, hessians.input, self._grid_for(weight.shape[1]))
        groups, stakes = grouped(coded, self.grid.group), down[:, None] * self._group_sums(ldl.importances(across))
        squares = groups.square().sum(-1) / self._group_sums(torch.ones_like(across))
        ranges = (groups.amax(-1) - groups.amin(-1)).square() / _RANGE
        full_rank = {}
        for bits in self.widths:
            clipped = 2.0 ** (1 - bits) if bits < 5 else 0.0  # as far as a grid clips, it follows the bulk of a group
            full_rank[bits] = float((stakes * squares**clipped * ranges ** (1 - clipped)).sum())
        most = max(scheme.rank or 0 for scheme in schemes)
        by_rank = self._factor_stakes(weight, hessians, vectors[:most], across, down) if most else []
        stakes_of = (
            (scheme, by_rank[scheme.rank - 1] if scheme.rank else full_rank[scheme.bits]) for scheme in schemes
        )
        return [stake * self._noise(scheme.bits, bool(scheme.rank)) / 2 for scheme, stake in stakes_of]

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        layouts = [cast(PackedLayout, job.layout) for job in jobs]
        grids = [
            replace(self.grid, bits=layout.bits, group=layout.group, rotated=layout.is_rotated("weight"))
            for layout in layouts
        ]
        all_hessians = [job.hessians for job in jobs]
        if layouts[0].rank:
            rounded = round_factors([Factors(*job.matrices[::-1]) for job in jobs], all_hessians, grids)
        else:
            rounded = [[one] for one in round_matrices([job.matrices[0] for job in jobs], all_hessians, grids)]
        return [layout.encode_rounded(matrices) for layout, matrices in zip(layouts, rounded, strict=True)]

    def trainable(self, layout: Layout) -> Trainable:
        return TrainableScales(layout)

    def _factor_stakes(
        self, weight: Tensor, hessians: Hessians, vectors: Tensor, across: Tensor, down: Tensor
    ) -> list[float]:
        """For each rank."""
        spreads, sizes = Spreads.of(weight, hessians, vectors), self._group_sums(torch.ones_like(across))
        if self.grid.column_scales:
            in_right = (self._group_sums((spreads.columns * across).sqrt()).square() / sizes).sum(1)
        else:
            in_right = (self._group_sums(spreads.columns) * self._group_sums(across) / sizes).sum(1)
        return spreads.stakes(in_right, spreads.rows @ down)

    def _group_sums(self, values: Tensor) -> Tensor:
        return grouped(torch.atleast_2d(values), self.grid.group).sum(-1)

    def _grid_for(self, columns: int) -> Grid:
        return replace(self.grid, rotated=self.grid.rotated and columns % self.grid.group == 0)

    def _noise(self, bits: int, factored: bool) -> float:
        """The mean squared error of rounding with feedback, for a group of unit spread."""
        noise = (_FACTOR_NOISE if factored else _FULL_RANK_NOISE).get(bits, _RANGE / 12 / (2**bits - 1) ** 2)
        return noise * (1 - _ADMM_GAIN / bits if self.grid.annealing else 1)
