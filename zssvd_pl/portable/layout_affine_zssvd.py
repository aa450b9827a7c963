"""The layout of MLX's affine quantization."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from .codec_packing_zssvd import packed_width, unpack
from .layout_rows_zssvd import RowLayout, ScaledScheme
from .layout_zssvd import Shapes


@dataclass(frozen=True, kw_only=True)
class AffineScheme(ScaledScheme):
    """A weight is scale * code + offset, with a scale and an offset for each `group` of a row."""

    layout: str = "affine"
    group: int


class AffineLayout(RowLayout):
    name, scheme_type = "affine", AffineScheme
    scheme: AffineScheme
    without_kernel = "only MLX has kernels for them, so run the folder `mlx` of the same run"

    def coded_shapes(self) -> Shapes:
        groups = (self.rows, self.columns // self.scheme.group)
        codes = (self.rows * packed_width(self.columns, self.bits),)
        return {"weight": (codes, torch.uint8), "weight_scale": (groups, None), "weight_offset": (groups, None)}

    def codes(self, tensors: Mapping[str, Tensor], rows: Tensor | slice = slice(None)) -> Tensor:
        """uint8 [rows, groups, group]"""
        codes = unpack(tensors["weight"].view(self.rows, -1)[rows], self.bits, self.columns)
        return codes.unflatten(1, (-1, self.scheme.group))

    def coded_rows(self, tensors: Mapping[str, Tensor], rows: Tensor | slice) -> Tensor:
        scale, offset = (tensors[name].detach()[rows][..., None] for name in ("weight_scale", "weight_offset"))
        return self.codes(tensors, rows).float().mul_(scale).add_(offset).flatten(1)
