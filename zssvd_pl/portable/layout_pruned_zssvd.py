"""A matrix that has lost whole rows or whole columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import linear

from .layout_zssvd import Addition, Layout, Scheme, Shapes, Tensors

ROWS, COLUMNS = 0, 1


@dataclass(frozen=True, kw_only=True)
class PrunedScheme(Scheme):
    """It keeps `width` of its rows or columns, and the others count as zeros. An `offset` is added to its outputs."""

    axis: int
    width: int
    offset: bool = False

    @property
    def is_matrix(self) -> bool:
        """It is no more than a matrix, so a stock layer can hold it."""
        return not self.offset

    @classmethod
    def keeping(cls, width: int, axis: int = ROWS, offset: bool = False) -> "PrunedScheme":
        return cls(layout=PrunedLayout.name, axis=axis, width=width, offset=offset)


class PrunedLayout(Layout):
    """`weight` has the rows or columns that are `kept`. If those are all, it is flat and there is no list."""

    name = "pruned"
    scheme_type: ClassVar[type[Scheme]] = PrunedScheme
    encodes_factors = False
    given: ClassVar[tuple[str, ...]] = ("weight", "kept", "offset")
    scheme: PrunedScheme

    def __init__(self, rows: int, columns: int, scheme: PrunedScheme) -> None:
        super().__init__(rows, columns, scheme)
        self.axis, self.width = scheme.axis, scheme.width
        self.compact_shape = (self.width, columns) if self.axis == ROWS else (rows, self.width)
        self.is_whole = self.compact_shape == (rows, columns)

    def shapes(self) -> Shapes:
        shapes: Shapes = {"weight": ((self.rows * self.columns,) if self.is_whole else self.compact_shape, None)}
        shapes |= {} if self.is_whole else {"kept": ((self.width,), torch.int32)}
        return shapes | ({"offset": ((self.rows,), None)} if self.scheme.offset else {})

    def encode(self, matrices: Sequence[Tensor], dtype: torch.dtype) -> Tensors:
        """From as many of the tensors that are `given` as it has. The weight comes at its full size."""
        given = dict(zip(self.given, matrices, strict=False))
        given["weight"] = self.compact(given["weight"], given)
        shapes = self.shapes().items()
        return {name: given[name].to(fixed or dtype).reshape(shape).contiguous() for name, (shape, fixed) in shapes}

    def compact(self, matrix: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        """The kept part of a matrix of the full size."""
        return matrix if self.is_whole else matrix.index_select(self.axis, tensors["kept"])

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        weight = tensors["weight"].to(dtype).view(self.compact_shape)
        if self.is_whole:
            return [weight]
        return [weight.new_zeros(self.rows, self.columns).index_copy_(self.axis, tensors["kept"].long(), weight)]

    def addition(self, tensors: Mapping[str, Tensor]) -> Addition | None:
        offset = tensors.get("offset")
        return None if offset is None else lambda y: y + offset.to(y.dtype)

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        weight = tensors["weight"].view(self.compact_shape)
        if self.is_whole:
            y = linear(x, weight)
        elif self.axis == COLUMNS:
            y = linear(x.gather(-1, tensors["kept"].long().expand(*x.shape[:-1], -1)), weight)
        else:
            y = linear(x, weight)
            y = y.new_zeros(*y.shape[:-1], self.rows).scatter(-1, tensors["kept"].long().expand_as(y), y)
        return addition(y) if (addition := self.addition(tensors)) else y
