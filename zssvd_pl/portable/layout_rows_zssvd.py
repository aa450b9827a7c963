"""What the layouts of other runtimes' formats share: any rows can be unpacked by themselves."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .kernel_piecewise_zssvd import piecewise_product, row_pieces
from .layout_zssvd import Layout, Scheme, Shapes


@dataclass(frozen=True, kw_only=True)
class ScaledScheme(Scheme):
    """With `column_scales` each column has a factor, as float32 bits. The runtime's file has it in the layer before."""

    column_scales: bool | str


class RowLayout(Layout):
    """A full-rank matrix, whose scheme says whether it has `column_scales`."""

    encodes_factors = False

    def coded_shapes(self) -> Shapes:
        raise NotImplementedError

    def coded_rows(self, tensors: Mapping[str, Tensor], rows: Tensor | slice) -> Tensor:
        """A new float32 tensor, before the column scales."""
        raise NotImplementedError

    def shapes(self) -> Shapes:
        scales: Shapes = {"input_scale": ((4 * self.columns,), torch.uint8)}
        return self.coded_shapes() | (scales if self._is_scaled else {})

    def column_scales(self, tensors: Mapping[str, Tensor]) -> Tensor | None:
        return as_floats(tensors["input_scale"]) if self._is_scaled else None

    def lookup(self, tensors: Mapping[str, Tensor], rows: Tensor | None) -> Tensor:
        values, across = self.coded_rows(tensors, slice(None) if rows is None else rows), self.column_scales(tensors)
        return values if across is None else values.mul_(across)

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [torch.cat(list(self._pieces(tensors, dtype)))]

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        rounding = self.input_rounding(tensors)
        return self.times(rounding(x) if rounding else x, tensors)

    def times(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        return piecewise_product(x, partial(self._pieces, tensors))

    @property
    def _is_scaled(self) -> bool:
        return bool(getattr(self.scheme, "column_scales", False))

    def _pieces(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> Iterator[Tensor]:
        for some in row_pieces(self.rows, self.columns, tensors["weight"].device):
            yield self.lookup(tensors, some).to(dtype)


def as_floats(stored: Tensor) -> Tensor:
    """float32 numbers are held as bytes, which a change of the model's dtype leaves alone."""
    return stored.clone().view(torch.float32)
