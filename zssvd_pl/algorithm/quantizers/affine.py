"""The quantizer of the storage `MLX`: even grids whose scale and offset are free numbers."""

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import best_factors
from zssvd_pl.algorithm.ldlq import Codes
from zssvd_pl.algorithm.linalg import constants
from zssvd_pl.algorithm.quantizers.groups import Grids, GroupQuantizer
from zssvd_pl.algorithm.trainables import Trainable, TrainableAffine
from zssvd_pl.portable.codec_packing_zssvd import pack
from zssvd_pl.portable.layout_affine_zssvd import AffineScheme
from zssvd_pl.portable.layout_zssvd import Layout, Tensors

WIDTHS, GROUPS = (2, 3, 4, 5, 6, 8), (32, 64, 128)
_MARGINS = (-0.1, 0.2, 0.5, 0.8)  # how many steps a group's extreme may lie beyond that end of its grid


class AffineQuantizer(GroupQuantizer):
    """Scales and offsets have the digits of bfloat16, so any model's dtype holds them."""

    def __init__(self, bits: int, group: int) -> None:
        self.groups, self.top = (group, 1), 2**bits - 1
        self.scheme = AffineScheme(bits=bits, group=group, column_scales=False)

    def levels(self, places: Tensor) -> Tensor:
        return places.round_().clamp_(0, self.top)

    def trials(self, targets: Tensor) -> Grids:
        low, high, margins = targets.amin(-1, True), targets.amax(-1, True), constants(_MARGINS, targets)
        below, above = (m.reshape(-1, *[1] * targets.ndim) for m in torch.meshgrid(margins, margins, indexing="ij"))
        scale = _stored((high - low) / (self.top + below + above))
        return Grids(scale, _stored(low + below * scale))

    def refitted(self, levels: Tensor, targets: Tensor, importance: Tensor, old: Grids) -> Grids:
        shares = importance / importance.sum(-1, keepdim=True)
        level, target = ((values * shares).sum(-1, keepdim=True) for values in (levels, targets))
        scale = _stored(best_factors(levels - level, targets, shares).clamp(old.scale / 2, old.scale * 2))
        return Grids(scale, _stored(target - scale * level))

    def tensors(self, layout: Layout, codes: Codes) -> Tensors:
        packed = pack(codes["levels"].byte(), layout.bits).flatten()
        return {"weight": packed, "weight_scale": codes["scale"], "weight_offset": codes["offset"]}

    def trainable(self, layout: Layout) -> Trainable:
        return TrainableAffine(layout)


def _stored(values: Tensor) -> Tensor:
    return values.bfloat16().float()
