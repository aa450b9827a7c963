"""The quantizer of the storage `Trellis`: which rates and ranks it offers, and what coding to them should cost."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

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
from zssvd_pl.portable.codec_packing_zssvd import encode_scales, grouped
from zssvd_pl.portable.codec_streams_zssvd import TILE
from zssvd_pl.portable.layout_trellis_zssvd import GROUPS, TrellisScheme
from zssvd_pl.portable.layout_zssvd import MATRICES, Layout, Tensors

_FACTOR_RATES = (1, 1.25, 1.5, 1.75, 2, 2.5, 3)


@dataclass
class TrellisQuantizer(Quantizer):
    rates: list[float]
    factors: bool

    def schemes(self, rows: int, columns: int) -> list[TrellisScheme]:
        ranks = offered_ranks(min(rows, columns)) if self.factors else ()
        offers: list[tuple[int | None, float]] = [
            (k, bits) for bits in self.rates if bits in _FACTOR_RATES for k in ranks
        ]
        offers += [(None, bits) for bits in self.rates]
        group, row_group = _group_for(columns), _group_for(rows)
        return [TrellisScheme(rank=rank, bits=bits, group=group, row_group=row_group) for rank, bits in offers]

    def expected_errors(
        self, schemes: Sequence[TrellisScheme], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        """The code adds white noise of a known power, so nothing is coded to find this."""
        rows, columns = even_sides(weight, hessians, (schemes[0].row_group, schemes[0].group))
        factors = rows.factors(hessians.output), columns.factors(hessians.input)
        (down, across), fed = map(channel_costs, factors), feedback(*factors)
        stakes = [float(down.sum() * across.sum())]
        if most := max(scheme.rank or 0 for scheme in schemes):
            spreads = Spreads.of(weight, hessians, vectors[:most])
            stakes += spreads.stakes(_stakes(spreads.columns, columns, across), _stakes(spreads.rows, rows, down))
        noise = {bits: code_for(bits).excess * 4.0**-bits * widening(bits, fed) ** 2 for bits in self.rates}
        return [stakes[scheme.rank or 0] * noise[scheme.bits] / 2 for scheme in schemes]

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        schemes, all_hessians = [cast(TrellisScheme, job.layout.scheme) for job in jobs], [job.hessians for job in jobs]
        if not schemes[0].rank:
            shapes = [Shape(scheme.bits, (scheme.row_group, scheme.group)) for scheme in schemes]
            return [
                _tensors([streams])
                for streams in code_matrices([job.matrices[0] for job in jobs], all_hessians, shapes)
            ]
        rights = partial(code_matrices, shapes=[Shape(scheme.bits, (None, scheme.group)) for scheme in schemes])
        lefts = partial(code_matrices, shapes=[Shape(scheme.bits, (scheme.row_group, None)) for scheme in schemes])
        return list(
            map(_tensors, round_pair([Factors(*job.matrices[::-1]) for job in jobs], all_hessians, rights, lefts))
        )

    def trainable(self, layout: Layout) -> Trainable:
        return TrainableSides(layout)


def _group_for(count: int) -> int:
    """The widest rotation that needs no more padding than the tiles do."""
    return max(group for group in GROUPS if (count + -count % TILE) % group == 0)


def _stakes(squares: Tensor, side: Side, costs: Tensor) -> Tensor:
    """For each row of channels' squared lengths. The full-rank matrix's scales stand in for a factor's own."""
    return grouped(squares / side.scales.square(), side.group).mean(-1) @ costs.view(-1, side.group).sum(1)


def _tensors(matrices: Sequence[Streams]) -> Tensors:
    tensors = {name: streams.packed for name, streams in zip(MATRICES, matrices, strict=False)} | {
        "code": matrices[0].code
    }
    for name, side in (("input", matrices[0].columns), ("output", matrices[-1].rows)):
        tensors[f"{name}_scale"], tensors[f"{name}_grid"] = encode_scales(side.scales)
    return tensors
