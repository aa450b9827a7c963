"""Layouts: which tensors hold a compressed matrix, how they are made, and how a layer computes with them.

A layout is one class. Budgets, checkpoints, passes, saving and loading all work from its methods.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import linear

Tensors = dict[str, Tensor]
Rounding = Callable[[Tensor], Tensor]
Addition = Callable[[Tensor], Tensor]
Shapes = dict[str, tuple[tuple[int, ...], torch.dtype | None]]

FORMAT_VERSION = 5
MATRICES = ("weight", "left")  # what a layer's matrices are called, in the order in which they are applied


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """How one layer is stored. A layout with further settings has a subclass.

    Attributes:
        rank: None if it is not factored, and `bits` if it has the model's own precision.
        quantizer: The one that made it, where a storage offers several.
        slice: For one of fused experts: their parameter, their number, and whether it holds them transposed.
        tied: For the embeddings, the head that shares them.
    """

    layout: str
    rank: int | None = None
    bits: Any = None
    quantizer: str | None = None
    slice: tuple[str, int, bool] | None = None
    tied: str | None = None

    def as_json(self) -> dict[str, Any]:
        """Settings at their defaults are left out, but for the first three."""
        changed = {f.name: getattr(self, f.name) for f in fields(self) if getattr(self, f.name) != f.default}
        lists = {name: list(value) for name, value in changed.items() if isinstance(value, tuple)}
        return {"layout": self.layout, "rank": self.rank, "bits": self.bits} | changed | lists

    @staticmethod
    def from_json(saved: Mapping[str, Any]) -> "Scheme":
        if saved["layout"] not in Layout.known:
            raise ValueError(f"Unknown layer layout {saved['layout']!r}; upgrade zssvd_pl.")
        kind = Layout.known[saved["layout"]].scheme_type
        settings = {f.name: saved.get(f.name, f.default) for f in fields(kind)}
        if MISSING in settings.values():
            raise ValueError(f"The model is damaged: the scheme {dict(saved)} is not complete.")
        settings |= {"inner": Scheme.from_json(saved["inner"])} if "inner" in settings else {}
        tuples: dict[str, Any] = {name: tuple(value) for name, value in settings.items() if isinstance(value, list)}
        return kind(**settings | tuples)


Schemes = dict[str, Scheme]  # by the layer's name
PLAIN = Scheme(layout="plain")


def schemes_from_json(saved: Mapping[str, Any]) -> Schemes:
    return {name: Scheme.from_json(scheme) for name, scheme in saved.items()}


def schemes_as_json(schemes: Mapping[str, Scheme]) -> dict[str, Any]:
    return {name: scheme.as_json() for name, scheme in schemes.items()}


class Layout:
    """How one matrix [rows, columns] is stored. A subclass with a `name` is known from the moment it is defined."""

    name: ClassVar[str]
    scheme_type: ClassVar[type[Scheme]] = Scheme
    encodes_factors: ClassVar[bool] = True
    without_kernel = ""  # what to tell the user, if `apply` is slower than a dense layer
    known: ClassVar[dict[str, type["Layout"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Layout.known[cls.name] = cls

    def __init__(self, rows: int, columns: int, scheme: Scheme) -> None:
        self.rows, self.columns, self.scheme = rows, columns, scheme
        self.rank, self.bits = scheme.rank or 0, scheme.bits

    def shapes(self) -> Shapes:
        """The shape and dtype of each tensor; dtype None is the model's own.

        There must be a `weight`, and it must not have the dense shape: a stock model that is given these files then
        fails on it, instead of filling the layer with random numbers.
        """
        raise NotImplementedError

    def encode(self, matrices: Sequence[Tensor], dtype: torch.dtype) -> Tensors:
        """The tensors for float32 matrices, given in the order in which they are applied: [W], or [right, left]."""
        raise NotImplementedError

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        """Invert `encode`, as far as its rounding allows."""
        raise NotImplementedError

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        """The layer's output without its bias. Override this where there is a faster way than to unpack."""
        for matrix in self.matrices(tensors, x.dtype):
            x = linear(x, matrix)
        return x

    def input_rounding(self, tensors: Mapping[str, Tensor]) -> Rounding | None:
        """What `apply` first does to its inputs. Without the tensors, as it would be if they suited these inputs."""
        return None

    def addition(self, tensors: Mapping[str, Tensor]) -> Addition | None:
        """What `apply` last does to its outputs, which no matrix can say."""
        return None

    def attach(self, model: Any, name: str) -> None:
        """Prepare a model to have such a layer under that name. It may be asked more than once."""

    def times(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        """`apply` without the `input_rounding`."""
        return self.apply(x, tensors)

    def lookup(self, tensors: Mapping[str, Tensor], rows: Tensor) -> Tensor:
        """Some float32 rows, for a layout that holds embeddings. Override this, as it unpacks all of them."""
        return self.product(tensors)[rows]

    @property
    def core(self) -> "Layout":
        """The layout that a kernel computes. `beside` adds whatever else there is."""
        return self

    def beside(self, y: Tensor, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        return y

    def product(self, tensors: Mapping[str, Tensor]) -> Tensor:
        """The float32 matrix that the tensors stand for."""
        first, *others = self.matrices(tensors, torch.float32)
        return others[0] @ first if others else first

    def matrix_shapes(self) -> list[tuple[int, int]]:
        return [(self.rank, self.columns), (self.rows, self.rank)] if self.rank else [(self.rows, self.columns)]

    def empty(self, like: Tensor) -> Tensors:
        """Tensors to load into, for a model that holds `like`."""
        shapes = self.shapes().items()
        return {
            name: torch.empty(size, dtype=fixed or like.dtype, device=like.device) for name, (size, fixed) in shapes
        }

    def size(self, itemsize: int) -> int:
        """The bytes of all tensors, in a model whose own numbers have `itemsize` bytes."""
        return sum(
            math.prod(shape) * (dtype.itemsize if dtype else itemsize) for shape, dtype in self.shapes().values()
        )


def layout_of(rows: int, columns: int, scheme: Scheme) -> Layout:
    return Layout.known[scheme.layout](rows, columns, scheme)


class PlainLayout(Layout):
    """Matrices as they are, for a layer that is in training or stayed dense. No file names it."""

    def shapes(self) -> Shapes:
        return {name: (shape, None) for name, shape in zip(MATRICES, self.matrix_shapes(), strict=False)}

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [tensors[name].to(dtype) for name in self.shapes()]


@dataclass(frozen=True, kw_only=True)
class MergedScheme(Scheme):
    """An `inner` scheme with `added` components beside it, at the model's precision: a LoRA that has been merged."""

    inner: Scheme
    added: int

    @classmethod
    def around(cls, inner: Scheme, added: int) -> "MergedScheme":
        common = {field.name: getattr(inner, field.name) for field in fields(Scheme) if field.name != "layout"}
        return cls(**common, layout=MergedLayout.name, inner=inner, added=added)

    def as_json(self) -> dict[str, Any]:
        return self.inner.as_json() | super().as_json() | {"inner": self.inner.as_json()}


class MergedLayout(Layout):
    name, scheme_type = "merged", MergedScheme
    encodes_factors = False

    def __init__(self, rows: int, columns: int, scheme: MergedScheme) -> None:
        super().__init__(rows, columns, scheme)
        self.inner, self.added = layout_of(rows, columns, scheme.inner), scheme.added

    def shapes(self) -> Shapes:
        added: Shapes = {"weight": ((self.added, self.columns), None), "left": ((self.rows, self.added), None)}
        return self.inner.shapes() | {f"added_{name}": shape for name, shape in added.items()}

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [
            (self.inner.product(tensors) + tensors["added_left"].float() @ tensors["added_weight"].float()).to(dtype)
        ]

    def addition(self, tensors: Mapping[str, Tensor]) -> Addition | None:
        return self.inner.addition(tensors)

    def attach(self, model: Any, name: str) -> None:
        self.inner.attach(model, name)

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        return self.beside(self.inner.apply(x, tensors), x, tensors)

    @property
    def core(self) -> Layout:
        return self.inner

    def beside(self, y: Tensor, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        return y + linear(linear(x, tensors["added_weight"]), tensors["added_left"])
