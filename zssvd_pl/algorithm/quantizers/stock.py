"""The quantizer of the storage `VLLM`: the scalar grids that stock vLLM has kernels for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

from torch import Tensor

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers.base import Quantizer, error_from_sample, sampled_rows
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid, as_coded, choose_grid, round_matrices
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import Trainable, TrainableScales
from zssvd_pl.portable.codec_packing_zssvd import grouped
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout, PackedScheme
from zssvd_pl.portable.layout_zssvd import Layout, Tensors

GROUPS = (32, 64, 128)  # or a whole row
_SAMPLE_NUMBERS = 2**16


@dataclass
class StockQuantizer(Quantizer):
    widths: Sequence[int]
    annealing: int
    tensor_parallel: int = 1

    def schemes(self, rows: int, columns: int) -> list[PackedScheme]:
        """Marlin takes no zero points at 8 bits, where they gain next to nothing anyway."""
        groups = {group for group in GROUPS if columns % (group * self.tensor_parallel) == 0}
        return [
            PackedScheme(bits=bits, group=group, symmetric=symmetric, column_scales=scales)
            for bits in self.widths
            for group in sorted(groups | {columns} - {*GROUPS})
            for symmetric in ((True,) if bits == 8 else (True, False))
            for scales in (False, "shared", "own")
        ]

    def expected_errors(
        self, schemes: Sequence[PackedScheme], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        """From some rows that are rounded without feedback, weighed by the pivots of both sides."""
        down, samples, errors = hessians.output.importances(weight[:, 0]), {}, []
        for grid in map(_grid_of, schemes):
            if grid.column_scales not in samples:
                coded, factors, _ = as_coded(weight, hessians.input, grid)
                across = factors.importances(coded[0])
                samples[grid.column_scales] = across, *sampled_rows(coded, down, across, _SAMPLE_NUMBERS)
            across, sample, stake = samples[grid.column_scales]
            scale, zero = (per_group[..., None] for per_group in choose_grid(sample, across, grid))
            places = grouped(sample, grid.group) / scale + zero
            misses = ((places - places.round().clamp(0, 2**grid.bits - 1)) * scale).flatten(1)
            errors.append(error_from_sample(misses, sample, across, stake))
        return errors

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        layouts = [cast(PackedLayout, job.layout) for job in jobs]
        grids = [replace(_grid_of(layout.scheme), annealing=self.annealing) for layout in layouts]
        rounded = round_matrices([job.matrices[0] for job in jobs], [job.hessians for job in jobs], grids)
        return [layout.encode_rounded([matrix]) for layout, matrix in zip(layouts, rounded, strict=True)]

    def trainable(self, layout: Layout) -> Trainable:
        return TrainableScales(layout)


def _grid_of(scheme: PackedScheme) -> Grid:
    return Grid(scheme.bits, scheme.group, scheme.column_scales, whole_zeros=True, symmetric=bool(scheme.symmetric))
