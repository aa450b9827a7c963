"""The layout of EXL3."""

from collections.abc import Iterator, Mapping
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from .codec_exl3_zssvd import RUN, exl3_rows
from .codec_streams_zssvd import TILE, padded_to
from .kernel_piecewise_zssvd import piecewise_product
from .layout_zssvd import Layout, Shapes, Tensors


class EXL3Layout(Layout):
    """A full-rank matrix. Its scales are signed, and zero in the padding. They are held as the bits of float16 numbers,
    which a change of the model's dtype leaves alone."""

    name, encodes_factors = "exl3", False
    without_kernel = "only exllamav3 has kernels for them; give it the run's folder `exl3`"

    def shapes(self) -> Shapes:
        rows, columns = padded_to(self.rows, RUN), padded_to(self.columns, RUN)
        sizes = {"input_scale": (columns,), "output_scale": (rows,)}
        shapes = {"weight": (columns // TILE, rows // TILE, round(TILE * self.bits)), **sizes}
        return {name: (shape, torch.int16) for name, shape in shapes.items()}

    def scales(self, tensors: Mapping[str, Tensor], side: str) -> Tensor:
        """Of the `input` or the `output`."""
        return tensors[f"{side}_scale"].view(torch.float16)[: self.columns if side == "input" else self.rows].float()

    def stored_scales(self, side: str, scales: Tensor) -> Tensors:
        return {f"{side}_scale": pad(scales, (0, -len(scales) % RUN)).half().view(torch.int16)}

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [torch.cat(list(self._pieces(tensors, dtype)))]

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        return piecewise_product(x, partial(self._pieces, tensors))

    def _pieces(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> Iterator[Tensor]:
        across, down = (tensors[f"{side}_scale"].view(torch.float16) for side in ("input", "output"))
        left = self.rows
        for rows in exl3_rows(tensors["weight"], across, down):
            yield rows[:left, : self.columns].to(dtype)
            left -= len(rows)
