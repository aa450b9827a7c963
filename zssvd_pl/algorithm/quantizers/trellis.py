"""The quantizer of the storage `Trellis`: which rates and ranks it offers, and what coding to them should cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.factors import Spreads, offered_ranks, round_pair
from zssvd_pl.algorithm.quantizers.trellis_codes import code_for
from zssvd_pl.algorithm.quantizers.trellis_rounding import (
    Shape,
    Side,
    Streams,
    channel_costs,
    code_matrices,
    even_sides,
    feedback,
    widening,
)
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import Trainable, TrainableSides
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.portable.codec_packing_zssvd import grouped
from zssvd_pl.portable.codec_streams_zssvd import TILE
from zssvd_pl.portable.layout_trellis_zssvd import GROUPS, TrellisScheme
from zssvd_pl.portable.layout_zssvd import MATRICES, Layout, Scheme, Tensors

_FACTOR_RATES = (1, 1.25, 1.5, 1.75, 2, 2.5, 3)


@dataclass
class TrellisQuantizer(Quantizer):
    rates: list[float]
    factors: bool
    code_for = staticmethod(code_for)

    def schemes(self, rows: int, columns: int) -> Sequence[Scheme]:
        ranks = offered_ranks(min(rows, columns)) if self.factors else ()
        offers: list[tuple[int | None, float]] = [
            (k, bits) for bits in self.rates if bits in _FACTOR_RATES for k in ranks
        ]
        offers += [(None, bits) for bits in self.rates]
        group, row_group = _group_for(columns), _group_for(rows)
        return [TrellisScheme(rank=rank, bits=bits, group=group, row_group=row_group) for rank, bits in offers]

    def groups_of(self, scheme: Any) -> tuple[int, int]:
        return scheme.row_group, scheme.group

    def expected_errors(
        self, schemes: Sequence[TrellisScheme], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        """The code adds white noise of a known power, so nothing is coded to find this."""
        rows, columns = even_sides(weight, hessians, self.groups_of(schemes[0]))
        factors = rows.factors(hessians.output), columns.factors(hessians.input)
        (down, across), fed = map(channel_costs, factors), feedback(*factors)
        stakes = [float(down.sum() * across.sum())]
        if most := max(scheme.rank or 0 for scheme in schemes):
            spreads = Spreads.of(weight, hessians, vectors[:most])
            stakes += spreads.stakes(_stakes(spreads.columns, columns, across), _stakes(spreads.rows, rows, down))
        noise = {bits: self.code_for(bits).excess * 4.0**-bits * widening(bits, fed) ** 2 for bits in self.rates}
        return [stakes[scheme.rank or 0] * noise[scheme.bits] / 2 for scheme in schemes]

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        all_hessians, schemes = [job.hessians for job in jobs], [job.layout.scheme for job in jobs]
        shapes = [Shape(scheme.bits, self.code_for(scheme.bits), self.groups_of(scheme)) for scheme in schemes]
        if not schemes[0].rank:
            found = code_matrices([job.matrices[0] for job in jobs], all_hessians, shapes)
            return [self.tensors_of(job, [streams]) for job, streams in zip(jobs, found, strict=True)]
        rights = partial(code_matrices, shapes=[shape._replace(groups=(None, shape.groups[1])) for shape in shapes])
        lefts = partial(code_matrices, shapes=[shape._replace(groups=(shape.groups[0], None)) for shape in shapes])
        pairs = round_pair([Factors(*job.matrices[::-1]) for job in jobs], all_hessians, rights, lefts)
        return list(map(self.tensors_of, jobs, pairs))

    def tensors_of(self, job: Any, matrices: Sequence[Streams]) -> Tensors:
        tensors = {name: streams.packed for name, streams in zip(MATRICES, matrices, strict=False)}
        tensors |= {"code": matrices[0].code} | job.layout.stored_scales("input", matrices[0].columns.scales)
        return tensors | job.layout.stored_scales("output", matrices[-1].rows.scales)

    def trainable(self, layout: Layout) -> Trainable:
        return TrainableSides(layout)


def _group_for(count: int) -> int:
    """The widest rotation that needs no more padding than the tiles do."""
    return max(group for group in GROUPS if (count + -count % TILE) % group == 0)


def _stakes(squares: Tensor, side: Side, costs: Tensor) -> Tensor:
    """For each row of channels' squared lengths. The full-rank matrix's scales stand in for a factor's own."""
    return grouped(squares / side.scales.square(), side.group).mean(-1) @ costs.view(-1, side.group).sum(1)
