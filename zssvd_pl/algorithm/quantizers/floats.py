"""The quantizers of the storages `NVFP4` and `FP8`.

They round to the digits of their numbers, whatever the exponent. A power of two then brings all into the range, which
changes only what is over ten thousand times smaller than the largest.
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import best_factors
from zssvd_pl.algorithm.hessians import Hessians, diagonal_of
from zssvd_pl.algorithm.ldlq import Codes
from zssvd_pl.algorithm.linalg import constants
from zssvd_pl.algorithm.quantizers.groups import Grids, GroupQuantizer
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import Trainable, TrainableColumns
from zssvd_pl.portable.codec_floats_zssvd import BLOCK, FP4, FP8, headroom
from zssvd_pl.portable.layout_float_zssvd import FloatScheme
from zssvd_pl.portable.layout_zssvd import Layout, Tensors

_PLACES = tuple(7.6 * 2 ** (-step / 8) for step in range(10))  # of a block's largest weight; FP8 has 8 to an octave


class FloatQuantizer(GroupQuantizer):
    """Column scales go only into norms, and only where they do not change how the activations are rounded.

    Attributes:
        input_noise: The mean squared error of a rounded activation, over the mean square of those that share its scale.
    """

    groups = (BLOCK, 1)
    bits: ClassVar[int]
    input_noise: ClassVar[float]
    scheme: FloatScheme

    def __init__(self, rounds_inputs: bool) -> None:
        self.scale_kinds = (False,) if rounds_inputs else (False, "shared")
        self.scheme = FloatScheme(
            layout=f"fp{self.bits}", bits=self.bits, column_scales=False, rounds_inputs=rounds_inputs
        )

    def expected_errors(
        self, schemes: Sequence[Any], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        added = 0.0
        if self.scheme.rounds_inputs:  # no feedback makes up for that
            across = diagonal_of(hessians.input.hessian(weight[0]))
            down = diagonal_of(hessians.output.hessian(weight[:, 0])).flatten()
            added = float(down @ weight.square() @ self._exposed(across)) * self.input_noise / 2
        return [error + added for error in super().expected_errors(schemes, weight, hessians, vectors)]

    def trainable(self, layout: Layout) -> Trainable | None:
        """A step of an FP8 scale is too coarse to be trained."""
        return TrainableColumns(layout) if "input_scale" in layout.shapes() else None

    def _exposed(self, powers: Tensor) -> Tensor:
        return powers


class FP4Quantizer(FloatQuantizer):
    bits, input_noise = 4, 0.009

    def levels(self, places: Tensor) -> Tensor:
        return FP4.nearest(places)

    def trials(self, targets: Tensor) -> Grids:
        places = constants(_PLACES, targets).view(-1, *[1] * targets.ndim)
        scale = FP8.digits(targets.abs().amax(-1, keepdim=True) / places)
        return Grids(scale, torch.zeros_like(scale))

    def refitted(self, levels: Tensor, targets: Tensor, importance: Tensor, old: Grids) -> Grids:
        fitted = best_factors(levels, targets, importance).clamp(old.scale / 2, old.scale * 2)
        return old._replace(scale=FP8.digits(fitted))

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        found = super().encode(jobs)
        for job, tensors in zip(jobs, found, strict=True):
            if "input_global" in job.layout.shapes():
                assert job.hessians.input.peak is not None
                tensors["input_global"] = _as_bytes(headroom(job.hessians.input.peak, FP8.largest * FP4.largest))
        return found

    def tensors(self, layout: Layout, codes: Codes) -> Tensors:
        pairs, factor = FP4.encode(codes["levels"].float()), headroom(codes["scale"].amax(), FP8.largest)
        return {
            "weight": pairs[:, ::2] | pairs[:, 1::2] << 4,
            "weight_global": _as_bytes(factor),
            "weight_scale": FP8.encode(FP8.nearest(codes["scale"] * factor)),
        }

    def _exposed(self, powers: Tensor) -> Tensor:
        return powers.view(-1, BLOCK).mean(1).repeat_interleave(BLOCK)


class FP8Quantizer(FloatQuantizer):
    bits, input_noise = 8, 7e-4

    def levels(self, places: Tensor) -> Tensor:
        return FP8.digits(places)

    def trials(self, targets: Tensor) -> Grids:
        ones = torch.ones_like(targets[None, ..., :1])
        return Grids(ones, torch.zeros_like(ones))

    def refitted(self, levels: Tensor, targets: Tensor, importance: Tensor, old: Grids) -> Grids:
        return old

    def tensors(self, layout: Layout, codes: Codes) -> Tensors:
        factors = headroom(codes["levels"].abs().amax(1, keepdim=True), FP8.largest)
        return {"weight": FP8.encode(FP8.nearest(codes["levels"] * factors)).flatten(), "weight_scale": 1 / factors}


def _as_bytes(number: Tensor) -> Tensor:
    return number.reshape(1).view(torch.uint8)
