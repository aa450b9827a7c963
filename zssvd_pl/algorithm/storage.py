"""Storage: which tensors hold a compressed matrix, and what they cost in bytes.

`model/modeling_zssvd.py` reads these tensors, and docs/format.md describes them.
"""

import bisect
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Choice
from zssvd_pl.algorithm.decomposition import Factors
from zssvd_pl.errors import require

Parts = dict[str, Tensor]

_PIVOT_SWAPS = 24
_KERNEL_WIDTH = 16  # matrix products are fastest when rows hold whole vectors of this many numbers


@dataclass(frozen=True)
class Costs:
    """What one matrix costs at every rank.

    Attributes:
        ranks: The ranks at which factors are smaller than the dense matrix, ascending.
        sizes: The bytes at each of them, and last the bytes of the dense matrix.
        break_even: m n / (m + n).
    """

    ranks: list[int]
    sizes: list[int]
    break_even: float

    def level(self, components: int) -> int:
        """The index of the smallest form that holds so many components; `len(ranks)` means dense."""
        return bisect.bisect_left(self.ranks, components)

    def size(self, components: int) -> int:
        return self.sizes[self.level(components)]


class Storage(Choice, ABC):
    """A layout for the factors, at the model's own precision or in 8 bits."""

    layout: ClassVar[str]
    bits: Literal[8] | None = None
    rank_multiple: int | None = 1

    def __post_init__(self) -> None:
        require(self.bits in (None, 8), f"storage.bits must be 8 or null; got {self.bits}.")
        multiple = self.rank_multiple
        require(multiple is None or multiple >= 1, f"storage.rank_multiple must be at least 1; got {multiple}.")

    @abstractmethod
    def size(self, rows: int, columns: int, rank: int, itemsize: int) -> int:
        """The bytes of everything that `encode` returns."""

    @abstractmethod
    def encode(self, factors: Factors, dtype: torch.dtype) -> Parts: ...

    def encode_dense(self, weight: Tensor, dtype: torch.dtype) -> Parts | None:
        """The form of a matrix that is not factored; None when it stays as it is."""
        if self.bits is None:
            return None
        parts = _quantized_input(weight, dtype)
        return {**parts, "weight": parts["weight"].flatten()}  # flat, so that a stock model refuses to load it

    def costs(self, rows: int, columns: int, itemsize: int) -> Costs:
        dense = rows * columns + (rows + columns) * itemsize if self.bits else rows * columns * itemsize
        step = self.rank_multiple or (_KERNEL_WIDTH if min(rows, columns) >= 32 * _KERNEL_WIDTH else 1)
        candidates = range(step, min(rows, columns), step)
        sizes = {rank: size for rank in candidates if (size := self.size(rows, columns, rank, itemsize)) < dense}
        return Costs(list(sizes), [*sizes.values(), dense], rows * columns / (rows + columns))

    def _pair_size(self, rows: int, columns: int, rank: int, itemsize: int) -> int:
        numbers = rank * (rows + columns)
        return numbers + (rows + rank + columns) * itemsize if self.bits else numbers * itemsize

    def _encode_pair(self, left: Tensor, right: Tensor, dtype: torch.dtype) -> Parts:
        if self.bits is None:
            return {"weight": right.to(dtype).contiguous(), "left": left.to(dtype).contiguous()}
        values, scale = _quantized_rows(left, dtype)
        return {**_quantized_input(right, dtype), "left": values, "left_scale": scale}


@dataclass
class Factored(Storage):
    """Two factors, k (m + n) numbers. With `bits: 8` this is the paper's HQ.

    Args:
        bits: 8 stores every target matrix in 8 bits, so that the same bytes keep about twice as many numbers.
        rank_multiple: Allow only ranks that are multiples of this. null is 16 where both sides reach 512, else 1.
    """

    bits: Literal[8] | None = None
    rank_multiple: int | None = 1
    layout = "factored"

    def size(self, rows: int, columns: int, rank: int, itemsize: int) -> int:
        return self._pair_size(rows, columns, rank, itemsize)

    def encode(self, factors: Factors, dtype: torch.dtype) -> Parts:
        return self._encode_pair(*(_even_columns(factors) if self.bits else factors.balanced()), dtype)


@dataclass
class Pivoted(Storage):
    """k rows of the matrix and the coefficients that give the others, k (m + n - k) numbers (as in PIFA).

    Args:
        bits: 8 stores every target matrix in 8 bits, so that the same bytes keep about twice as many numbers.
        rank_multiple: Allow only ranks that are multiples of this. null is 16 where both sides reach 512, else 1.
    """

    bits: Literal[8] | None = None
    rank_multiple: int | None = None
    layout = "pivoted"

    def size(self, rows: int, columns: int, rank: int, itemsize: int) -> int:
        return self._pair_size(rows - rank, columns, rank, itemsize) + rows * torch.int32.itemsize

    def encode(self, factors: Factors, dtype: torch.dtype) -> Parts:
        order, coefficients = pivot_rows(factors.left)
        pivots = factors.left[order[: factors.left.shape[1]]] @ factors.right
        return {**self._encode_pair(coefficients, pivots, dtype), "order": order.argsort().int()}


@dataclass
class Remapped(Storage):
    """Dobi-SVD's packing: min(m, n) numbers of each factor per component are 8-bit, the rest are not.

    In a 16-bit model a component then costs max(m, n) numbers.

    Args:
        rank_multiple: Allow only ranks that are multiples of this. null is 16 where both sides reach 512, else 1.
    """

    rank_multiple: int | None = 1
    layout = "remapped"

    def size(self, rows: int, columns: int, rank: int, itemsize: int) -> int:
        short = min(rows, columns)
        return 2 * short * rank + (abs(rows - columns) * rank + 2 * short + rank) * itemsize

    def encode(self, factors: Factors, dtype: torch.dtype) -> Parts:
        left, right = _even_columns(factors)
        short = min(left.shape[0], right.shape[1])
        values, scale = _quantized_rows(left[:short], dtype)
        parts = {**_quantized_input(right[:, :short], dtype), "left": values, "left_scale": scale}
        rests = {"left_rest": left[short:], "weight_rest": right[:, short:]}
        return parts | {name: rest.to(dtype).contiguous() for name, rest in rests.items() if rest.numel()}


def pivot_rows(left: Tensor) -> tuple[Tensor, Tensor]:
    """An order of the rows [m] and coefficients C [m - k, k] with left[order[k:]] = C @ left[order[:k]].

    Rounding errors in the pivot rows are multiplied by C, so it must be small. LU with partial pivoting gives a
    start on any device; each swap that follows enlarges the pivots' volume (Goreinov et al.'s maxvol).
    """
    rank = left.shape[1]
    packed, swaps, _ = torch.linalg.lu_factor_ex(left.double())
    rows = list(range(left.shape[0]))
    for row, other in enumerate(swaps.tolist()):
        rows[row], rows[other - 1] = rows[other - 1], rows[row]
    order = torch.tensor(rows, device=left.device)
    coefficients = torch.linalg.solve_triangular(
        packed[:rank], packed[rank:], upper=False, left=False, unitriangular=True
    ).contiguous()
    for _ in range(_PIVOT_SWAPS):
        row, column = divmod(int(coefficients.abs().argmax()), rank)
        largest = coefficients[row, column].item()
        if abs(largest) < 1.05:
            break
        down, across = coefficients[:, column].clone(), coefficients[row].clone()
        down[row] += 1
        across[column] -= 1
        coefficients.addr_(down, across, alpha=-1 / largest)
        order[[column, rank + row]] = order[[rank + row, column]]
    return order, coefficients.to(left.dtype)


def _even_columns(factors: Factors) -> Factors:
    """Give left's columns one norm: they share its row scales, while each row of right has its own."""
    norms = factors.left.norm(dim=0)
    return factors.rescaled(factors.balanced().left.norm(dim=0).mean() / norms)


def _usable(scale: Tensor, dtype: torch.dtype) -> Tensor:
    return scale.clamp_min(max(torch.finfo(dtype).tiny, 1e-20)).to(dtype)


def _quantized_rows(matrix: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """int8 values and one scale per row. The scale is rounded first, so that its rounding adds no error."""
    scale = _usable(matrix.abs().amax(1) / 127, dtype)
    return (matrix / scale[:, None]).round().clamp(-127, 127).to(torch.int8).contiguous(), scale


def _quantized_input(matrix: Tensor, dtype: torch.dtype) -> Parts:
    """The matrix that meets the input also gets column scales: whitening leaves its columns very unequal."""
    rows = matrix / _usable(matrix.norm(dim=1, keepdim=True), matrix.dtype)
    columns = (rows.norm(dim=0) * math.sqrt(matrix.shape[1] / matrix.shape[0])).clamp(1e-2, 1e2).to(dtype)
    values, scale = _quantized_rows(matrix / columns, dtype)
    return {"weight": values, "weight_scale": scale, "input_scale": columns}
