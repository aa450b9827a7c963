"""The layout of scalar quantization."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .codec_packing_zssvd import (
    Rounded,
    decode_scales,
    encode_scales,
    lowest_zero,
    pack,
    packed_width,
    rotate,
    unpack,
    unpack_columns,
)
from .kernel_piecewise_zssvd import piecewise_product, row_pieces, times_pieces
from .layout_coded_zssvd import CodedLayout, Described
from .layout_zssvd import Scheme, Shapes, Tensors

_WIDEST_ROTATION = 128  # in Triton, where the rotation is a matrix in a program's own memory


@dataclass(frozen=True, kw_only=True)
class PackedScheme(Scheme):
    """`group` weights of a row share a scale and a zero point.

    Attributes:
        column_scales: Each input has a scale too: for a stock format, `shared` by all its readers or a layer's `own`.
        rotated: Each group is rotated by a Hadamard matrix.
        symmetric: For a grid of the storage `VLLM`, whether all zero points are in the middle. Otherwise None.
    """

    layout: str = "packed"
    group: int
    column_scales: bool | str
    rotated: bool = False
    symmetric: bool | None = None


class PackedLayout(CodedLayout):
    """The full-rank matrix, or two factors, in 2 to 8 bits, with an 8-bit scale and a zero point for each group."""

    name, scheme_type = "packed", PackedScheme
    scheme: PackedScheme

    def __init__(self, rows: int, columns: int, scheme: PackedScheme) -> None:
        super().__init__(rows, columns, scheme)
        self.group = scheme.group
        switches = int(bool(scheme.column_scales)), int(scheme.rotated)
        self.key = (rows, columns, self.rank, self.bits, self.group, *switches)
        if not (2 <= self.bits <= 8 and self.group >= 1) or (scheme.rotated and columns % self.group):
            raise ValueError(f"The model is damaged: no packed layer has the scheme {scheme}.")

    @classmethod
    def of_key(cls, key: Sequence[int]) -> "PackedLayout":
        rows, columns, rank, bits, group, scaled, rotated = key
        grid = PackedScheme(
            rank=rank or None, bits=bits, group=group, column_scales=bool(scaled), rotated=bool(rotated)
        )
        return cls(rows, columns, grid)

    def described(self, name: str) -> Described:
        names = [name, f"{name}_scale", f"{name}_grid", f"{name}_zero"]
        names += ["input_scale", "input_grid"] if name == "weight" and self.scheme.column_scales else []
        return Described((*self.sizes[name], self.bits, self.group, self.is_rotated(name)), (*names,), self.sizes[name])

    def unsupported_reason(self, device_type: str) -> str:
        if self.group % 32 or self.group > 2**16:
            return (
                "our kernels take groups that are multiples of 32, so compress with such a --model.storage.group_size"
            )
        if device_type != "cpu" and self.scheme.rotated and self.group > _WIDEST_ROTATION:
            return f"our GPU kernels rotate at most {_WIDEST_ROTATION} columns, so compress with a smaller group_size"
        return ""

    def prepare_transposed(self, x: Tensor, tensors: Mapping[str, Tensor], name: str) -> Tensor:
        x, scales = rotate(x, self.group) if self.is_rotated(name) else x, self.column_scales(tensors, name)
        return x if scales is None else x * scales

    def shapes(self) -> Shapes:
        shapes: Shapes = {}
        for name, (rows, columns) in self.sizes.items():
            groups = -(-columns // self.group)
            shapes[name] = ((rows * packed_width(columns, self.bits),), torch.uint8)
            shapes[f"{name}_scale"] = ((rows, groups), torch.uint8)
            shapes[f"{name}_grid"] = ((2,), torch.int64)
            shapes[f"{name}_zero"] = ((groups, packed_width(rows, self.bits)), torch.uint8)
        if self.scheme.column_scales:
            shapes |= {"input_scale": ((self.columns,), torch.uint8), "input_grid": ((2,), torch.int64)}
        return shapes

    def encode_rounded(self, matrices: Sequence[Rounded]) -> Tensors:
        tensors = {}
        for name, matrix in zip(self.sizes, matrices, strict=True):
            tensors[name] = pack(matrix.codes, self.bits).flatten()
            tensors[f"{name}_scale"], tensors[f"{name}_grid"] = encode_scales(matrix.scale.contiguous())
            tensors[f"{name}_zero"] = pack(
                (2 * (matrix.zero.T - lowest_zero(self.bits))).byte(), self.bits
            ).contiguous()
        if matrices[0].columns is not None:
            tensors["input_scale"], tensors["input_grid"] = encode_scales(matrices[0].columns)
        return tensors

    def rounded(self, tensors: Mapping[str, Tensor], name: str, rows: Tensor | None = None) -> Rounded:
        """One matrix, or only some of its rows."""
        count, columns = self.sizes[name]
        codes = tensors[name].view(count, -1)
        codes = unpack(codes if rows is None else codes[rows], self.bits, columns)
        return Rounded(
            codes,
            *self.grids(tensors, name, rows),
            self.group,
            self.column_scales(tensors, name),
            self.is_rotated(name),
        )

    def grids(self, tensors: Mapping[str, Tensor], name: str, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Scales and zero points, [rows, groups]."""
        scale, zero = tensors[f"{name}_scale"], tensors[f"{name}_zero"]
        if rows is None:
            zero = unpack(zero, self.bits, len(scale))
        else:
            scale, zero = scale[rows], unpack_columns(zero, self.bits, rows)
        return decode_scales(scale, tensors[f"{name}_grid"]), zero.float().div_(2).add_(lowest_zero(self.bits)).T

    def is_rotated(self, name: str) -> bool:
        return name == "weight" and self.scheme.rotated

    def column_scales(self, tensors: Mapping[str, Tensor], name: str = "weight") -> Tensor | None:
        scaled = name == "weight" and self.scheme.column_scales
        return decode_scales(tensors["input_scale"], tensors["input_grid"]) if scaled else None

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [self.rounded(tensors, name).matrix().to(dtype) for name in self.sizes]

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        for name in self.sizes:
            x = piecewise_product(x, partial(self._pieces, tensors, name))
        return x

    def transposed_product(self, y: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        for name in reversed(self.sizes):
            y = times_pieces(y, self._pieces(tensors, name, y.dtype))
        return y

    def lookup(self, tensors: Mapping[str, Tensor], rows: Tensor) -> Tensor:
        return self.rounded(tensors, "weight", rows).matrix()

    def _pieces(self, tensors: Mapping[str, Tensor], name: str, dtype: torch.dtype) -> Iterator[Tensor]:
        for some in row_pieces(*self.sizes[name], tensors[name].device):
            yield self.rounded(tensors, name, some).matrix().to(dtype)
