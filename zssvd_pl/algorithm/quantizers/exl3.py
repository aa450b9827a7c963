"""The quantizer of the storage `EXL3`: the trellis with exllamav3's levels and order, and with scales that are free."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import Cholesky, Hessians, by_blocks, diagonal_of
from zssvd_pl.algorithm.quantizers.trellis import TrellisQuantizer
from zssvd_pl.algorithm.quantizers.trellis_codes import Code
from zssvd_pl.algorithm.quantizers.trellis_rounding import Streams
from zssvd_pl.portable.codec_exl3_zssvd import RUN, exl3_levels, rings_of, stream_order
from zssvd_pl.portable.codec_streams_zssvd import signs_of
from zssvd_pl.portable.layout_exl3_zssvd import EXL3Layout
from zssvd_pl.portable.layout_zssvd import Scheme, Tensors

# For each whole rate from 1, on normal numbers.
_GAINS = (0.90, 1.01, 1.05, 1.10, 1.14, 1.20, 1.26, 1.38)
_EXCESSES = (1.10, 1.10, 1.12, 1.14, 1.18, 1.25, 1.38, 1.48)
_MOST_FITTED = 2**28  # weights; a large head would take too much memory


class Mul1(Code):
    """exllamav3's codebook of that name."""

    def levels(self, device: torch.device) -> Tensor:
        return exl3_levels(device).float()

    def in_stream_order(self, tiles: Tensor, back: bool = False) -> Tensor:
        return tiles.index_select(1, _order(tiles.device, back))

    @property
    def spread(self) -> float:
        return 1 / self.gain


@dataclass
class EXL3Quantizer(TrellisQuantizer):
    """After the rounding, the scales take so many `fitting_steps`."""

    factors: bool = False
    fitting_steps: int = 3

    @staticmethod
    def code_for(bits: float) -> Code:
        return Mul1(16, 0, 0.0, _GAINS[int(bits) - 1], _EXCESSES[int(bits) - 1])

    def schemes(self, rows: int, columns: int) -> list[Scheme]:
        return [Scheme(layout=EXL3Layout.name, bits=bits) for bits in self.rates]

    def groups_of(self, scheme: Any) -> tuple[int, int]:
        return RUN, RUN

    def tensors_of(self, job: Any, matrices: Sequence[Streams]) -> Tensors:
        def stored(down: Tensor, across: Tensor) -> Tensors:
            return {
                "weight": rings,
                **job.layout.stored_scales("input", across),
                **job.layout.stored_scales("output", down),
            }

        rings, sides = rings_of(matrices[0].packed), (matrices[0].rows, matrices[0].columns)
        down, across = (side.scales * signs_of(side.scales) for side in sides)
        if job.matrices[0].numel() > _MOST_FITTED:
            return stored(down, across)
        rounded = job.layout.product(stored(down, across))
        factors = fitted_scales(rounded, job.matrices[0], job.hessians, self.fitting_steps)
        return stored(down * factors[0], across * factors[1])


def fitted_scales(rounded: Tensor, weight: Tensor, hessians: Hessians, steps: int) -> list[Tensor]:
    """Factors for its rows and columns that lower tr(G E A E'), by preconditioned descent. It changes `rounded`."""

    def weighed(x: Tensor) -> Tensor:
        return _times(_times(x, hessians.input).T, hessians.output).T

    found = [rounded.new_ones(count) for count in rounded.shape]
    down, across = (
        side.multiply(ones).square() if side.is_diagonal else diagonal_of(side.hessian(ones)).flatten()
        for side, ones in zip((hessians.output, hessians.input), found, strict=True)
    )
    curvatures = down * (rounded.square() @ across), across * (down @ rounded.square())
    for _ in range(steps):
        pull = weighed(weight - rounded).mul_(rounded)
        rows, columns = (pull.sum(1 - side) / curvatures[side].clamp_min(1e-30) for side in (0, 1))
        gain, change = pull.mul_(rows[:, None] + columns).sum(), rounded * (rows[:, None] + columns)
        size = gain / weighed(change).mul_(change).sum().clamp_min(1e-30)
        rows, columns = ((1 + size * side).clamp(0.5, 2) for side in (rows, columns))
        rounded.mul_(rows[:, None]).mul_(columns)
        found = [found[0] * rows, found[1] * columns]
    return found


@functools.cache
def _order(device: torch.device, back: bool) -> Tensor:
    return stream_order(device).argsort() if back else stream_order(device)


def _times(x: Tensor, side: Cholesky) -> Tensor:
    return side.multiply(side.multiply(x)) if side.is_diagonal else by_blocks(x, side.hessian(x), torch.matmul)
