"""The layouts of the low-rank methods: factors at the model's precision or in 8 bits."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.functional import linear

from .codec_factors_zssvd import FEW_TOKENS, Factors, column_scales, int8_linear, int8_rows, pivot_rows
from .layout_zssvd import Layout, Scheme, Shapes, Tensors

Int8Product = Callable[[Tensor, Tensor, Tensor], Tensor]  # as `int8_linear`


class WithInt8(Layout):
    """A layout that may hold 8-bit rows. A kernel gives `apply` its own product with those."""

    def __init__(self, rows: int, columns: int, scheme: Scheme) -> None:
        super().__init__(rows, columns, scheme)
        if self.shapes()["weight"][1] == torch.int8:
            self.without_kernel = "no kernel for 8-bit rows is installed"

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor], int8: Int8Product = int8_linear) -> Tensor:
        raise NotImplementedError


class Int8Layout(WithInt8):
    """The full-rank matrix in 8 bits, with a scale for each row and each column."""

    name = "dense"
    encodes_factors = False

    def shapes(self) -> Shapes:
        return _int8_input_shapes(self.rows, self.columns) | {"weight": ((self.rows * self.columns,), torch.int8)}

    def encode(self, matrices: Sequence[Tensor], dtype: torch.dtype) -> Tensors:
        tensors = _encode_int8_input(matrices[0], dtype)
        return tensors | {"weight": tensors["weight"].flatten()}

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return [_decode_int8_input(tensors, dtype)]

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor], int8: Int8Product = int8_linear) -> Tensor:
        return _apply_int8_input(x, tensors, int8)


class FactoredLayout(WithInt8):
    """y = left (weight x), at the model's precision or in 8 bits."""

    name = "factored"

    def shapes(self) -> Shapes:
        return _pair_shapes(self.rows, self.columns, self.rank, self.bits)

    def encode(self, matrices: Sequence[Tensor], dtype: torch.dtype) -> Tensors:
        factors = Factors(matrices[1], matrices[0])
        return _encode_pair(factors.evened() if self.bits else factors.balanced(), self.bits, dtype)

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        return _decode_pair(tensors, self.bits, dtype)

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor], int8: Int8Product = int8_linear) -> Tensor:
        if self.bits:
            return int8(_apply_int8_input(x, tensors, int8), tensors["left"], tensors["left_scale"])
        return linear(linear(x, tensors["weight"]), tensors["left"])


class PivotedLayout(WithInt8):
    """With z = weight x, which is k of the outputs themselves: y = concat(z, left z)[order]."""

    name = "pivoted"

    def shapes(self) -> Shapes:
        pair = _pair_shapes(self.rows - self.rank, self.columns, self.rank, self.bits)
        return pair | {"order": ((self.rows,), torch.int32)}

    def encode(self, matrices: Sequence[Tensor], dtype: torch.dtype) -> Tensors:
        right, left = matrices
        order, coefficients = pivot_rows(left)
        pair = Factors(coefficients, left[order[: self.rank]] @ right)
        return _encode_pair(pair, self.bits, dtype) | {"order": order.argsort().int()}

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        pivots, coefficients = _decode_pair(tensors, self.bits, dtype)
        identity = torch.eye(self.rank, dtype=dtype, device=pivots.device)
        return [pivots, self._in_order(identity, coefficients, tensors["order"], 0)]

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor], int8: Int8Product = int8_linear) -> Tensor:
        weight, left, order = tensors["weight"], tensors["left"], tensors["order"]
        if self.bits:
            inner = _apply_int8_input(x, tensors, int8)
            return self._in_order(inner, int8(inner, left, tensors["left_scale"]), order, -1)
        if x.numel() > FEW_TOKENS * self.columns and x.is_cpu:
            # With the tokens last, putting the outputs in order copies whole rows instead of single numbers.
            inner = weight @ x.reshape(-1, self.columns).T
            return self._in_order(inner, left @ inner, order, 0).T.contiguous().view(*x.shape[:-1], -1)
        inner = linear(x, weight)
        return self._in_order(inner, linear(inner, left), order, -1)

    @staticmethod
    def _in_order(pivots: Tensor, others: Tensor, order: Tensor, dim: int) -> Tensor:
        return torch.cat([pivots, others], dim).index_select(dim, order)


class RemappedLayout(WithInt8):
    """Two factors, of which the first min(m, n) numbers of each component are 8-bit and the rest are not."""

    name = "remapped"

    def shapes(self) -> Shapes:
        short = min(self.rows, self.columns)
        rests = {"weight_rest": (self.rank, self.columns - short), "left_rest": (self.rows - short, self.rank)}
        return _pair_shapes(short, short, self.rank, 8) | {
            key: (shape, None) for key, shape in rests.items() if all(shape)
        }

    def encode(self, matrices: Sequence[Tensor], dtype: torch.dtype) -> Tensors:
        (left, right), short = Factors(matrices[1], matrices[0]).evened(), min(self.rows, self.columns)
        rests = {"weight_rest": right[:, short:], "left_rest": left[short:]}
        tensors = _encode_pair(Factors(left[:short], right[:, :short]), 8, dtype)
        return tensors | {key: rest.to(dtype).contiguous() for key, rest in rests.items() if rest.numel()}

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        right, left = _decode_pair(tensors, 8, dtype)
        if self.columns > self.rows:
            right = torch.cat([right, tensors["weight_rest"].to(dtype)], 1)
        return [right, torch.cat([left, tensors["left_rest"].to(dtype)]) if self.rows > self.columns else left]

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor], int8: Int8Product = int8_linear) -> Tensor:
        """It goes by the tensors' own sizes, so that it also serves for a part of the rows or the columns."""
        short = len(tensors["input_scale"])
        inner = _apply_int8_input(x[..., :short], tensors, int8)
        if "weight_rest" in tensors:
            inner = inner + linear(x[..., short:], tensors["weight_rest"].to(x.dtype))
        y = int8(inner, tensors["left"], tensors["left_scale"])
        return torch.cat([y, linear(inner, tensors["left_rest"].to(x.dtype))], -1) if "left_rest" in tensors else y


def _int8_input_shapes(rows: int, columns: int) -> Shapes:
    return {"weight": ((rows, columns), torch.int8), "weight_scale": ((rows,), None), "input_scale": ((columns,), None)}


def _encode_int8_input(matrix: Tensor, dtype: torch.dtype) -> Tensors:
    columns = column_scales(matrix, dtype)
    values, scale = int8_rows(matrix / columns, dtype)
    return {"weight": values, "weight_scale": scale, "input_scale": columns}


def _decode_int8_input(tensors: Mapping[str, Tensor], dtype: torch.dtype) -> Tensor:
    scale = tensors["weight_scale"].to(dtype)
    return tensors["weight"].to(dtype).view(len(scale), -1) * scale[:, None] * tensors["input_scale"].to(dtype)


def _apply_int8_input(x: Tensor, tensors: Mapping[str, Tensor], int8: Int8Product) -> Tensor:
    return int8(x * tensors["input_scale"].to(x.dtype), tensors["weight"], tensors["weight_scale"])


def _pair_shapes(rows: int, columns: int, rank: int, bits: int | None) -> Shapes:
    if not bits:
        return {"weight": ((rank, columns), None), "left": ((rows, rank), None)}
    return _int8_input_shapes(rank, columns) | {"left": ((rows, rank), torch.int8), "left_scale": ((rows,), None)}


def _encode_pair(factors: Factors, bits: int | None, dtype: torch.dtype) -> Tensors:
    if not bits:
        return {"weight": factors.right.to(dtype).contiguous(), "left": factors.left.to(dtype).contiguous()}
    values, scale = int8_rows(factors.left, dtype)
    return _encode_int8_input(factors.right, dtype) | {"left": values, "left_scale": scale}


def _decode_pair(tensors: Mapping[str, Tensor], bits: int | None, dtype: torch.dtype) -> list[Tensor]:
    if not bits:
        return [tensors["weight"].to(dtype), tensors["left"].to(dtype)]
    return [_decode_int8_input(tensors, dtype), tensors["left"].to(dtype) * tensors["left_scale"].to(dtype)[:, None]]
