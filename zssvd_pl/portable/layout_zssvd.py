"""Layouts: which tensors hold a compressed matrix, how they are made, and how a layer computes with them.

A layout is one class. Budgets, checkpoints, passes, saving and loading all work from its methods.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import linear

Scheme = dict[str, Any]  # a layer's layout by name, its rank (None if it is not factored) and its bits
Parts = dict[str, Tensor]
Shapes = dict[str, tuple[tuple[int, ...], torch.dtype | None]]

FORMAT_VERSION = 3
MATRICES = ("weight", "left")  # what a layer's matrices are called, in the order in which they are applied


class Layout:
    """How one matrix [rows, columns] is stored. A subclass with a `name` is known from the moment it is defined."""

    name: ClassVar[str]
    format_version: ClassVar[int] = 1
    encodes_factors: ClassVar[bool] = True
    without_kernel = ""  # what to tell the user, if `apply` is slower than a dense layer
    known: ClassVar[dict[str, type["Layout"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Layout.known[cls.name] = cls

    def __init__(self, rows: int, columns: int, scheme: Scheme) -> None:
        self.rows, self.columns, self.scheme = rows, columns, scheme
        self.rank, self.bits = scheme["rank"], scheme["bits"]

    def shapes(self) -> Shapes:
        """The shape and dtype of each tensor; dtype None is the model's own.

        There must be a `weight`, and it must not have the dense shape: a stock model that is given these files then
        fails on it, instead of filling the layer with random numbers.
        """
        raise NotImplementedError

    def encode(self, matrices: Sequence[Tensor], dtype: torch.dtype) -> Parts:
        """The tensors for float32 matrices, given in the order in which they are applied: [W], or [right, left]."""
        raise NotImplementedError

    def matrices(self, parts: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        """Invert `encode`, as far as its rounding allows."""
        raise NotImplementedError

    def apply(self, x: Tensor, parts: Mapping[str, Tensor]) -> Tensor:
        """The layer's output without its bias. Override this where there is a faster way than to unpack."""
        for matrix in self.matrices(parts, x.dtype):
            x = linear(x, matrix)
        return x

    def lookup(self, parts: Mapping[str, Tensor], rows: Tensor) -> Tensor:
        """Some float32 rows, for a layout that holds embeddings. Override this, as it unpacks all of them."""
        return self.product(parts)[rows]

    @property
    def core(self) -> "Layout":
        """The layout that a kernel computes. `beside` adds whatever else there is."""
        return self

    def beside(self, y: Tensor, x: Tensor, parts: Mapping[str, Tensor]) -> Tensor:
        return y

    def product(self, parts: Mapping[str, Tensor]) -> Tensor:
        """The float32 matrix that the tensors stand for."""
        first, *others = self.matrices(parts, torch.float32)
        return others[0] @ first if others else first

    def matrix_shapes(self) -> list[tuple[int, int]]:
        return [(self.rank, self.columns), (self.rows, self.rank)] if self.rank else [(self.rows, self.columns)]

    def empty(self, like: Tensor) -> Parts:
        """Tensors to load into, for a model that holds `like`."""
        shapes = self.shapes().items()
        return {name: torch.empty(size, dtype=own or like.dtype, device=like.device) for name, (size, own) in shapes}

    def size(self, itemsize: int) -> int:
        """The bytes of all tensors, in a model whose own numbers have `itemsize` bytes."""
        return sum(
            math.prod(shape) * (dtype.itemsize if dtype else itemsize) for shape, dtype in self.shapes().values()
        )


def layout_of(rows: int, columns: int, scheme: Scheme) -> Layout:
    if scheme["layout"] not in Layout.known:
        raise ValueError(f"Unknown layer layout {scheme['layout']!r}; upgrade zssvd_pl.")
    return Layout.known[scheme["layout"]](rows, columns, scheme)


class PlainLayout(Layout):
    """Matrices as they are, for a layer that is in training or stayed dense. No file names it."""

    def shapes(self) -> Shapes:
        return {name: (shape, None) for name, shape in zip(MATRICES, self.matrix_shapes(), strict=False)}

    def matrices(self, parts: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [parts[name].to(dtype) for name in self.shapes()]


class MergedLayout(Layout):
    """An `inner` scheme with `added` components beside it, at the model's precision: a LoRA that has been merged."""

    name = "merged"
    format_version = 2
    encodes_factors = False

    def __init__(self, rows: int, columns: int, scheme: Scheme) -> None:
        super().__init__(rows, columns, scheme)
        self.inner, self.added = layout_of(rows, columns, scheme["inner"]), scheme["added"]

    def shapes(self) -> Shapes:
        added: Shapes = {"weight": ((self.added, self.columns), None), "left": ((self.rows, self.added), None)}
        return self.inner.shapes() | {f"added_{name}": shape for name, shape in added.items()}

    def matrices(self, parts: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [(self.inner.product(parts) + parts["added_left"].float() @ parts["added_weight"].float()).to(dtype)]

    def apply(self, x: Tensor, parts: Mapping[str, Tensor]) -> Tensor:
        return self.beside(self.inner.apply(x, parts), x, parts)

    @property
    def core(self) -> Layout:
        return self.inner

    def beside(self, y: Tensor, x: Tensor, parts: Mapping[str, Tensor]) -> Tensor:
        return y + linear(linear(x, parts["added_weight"]), parts["added_left"])
