"""The tensor arithmetic that layouts are built from: factors, pivots and 8-bit rows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

FEW_TOKENS = 8  # up to here a product is bound by reading the weights, not by arithmetic
_PIVOT_SWAPS = 24


class Factors(NamedTuple):
    """W' = left @ right, with left [m, k] and right [k, n]."""

    left: Tensor
    right: Tensor

    def product(self) -> Tensor:
        return self.left @ self.right

    def rescaled(self, scale: Tensor) -> "Factors":
        """The same product with column i of left multiplied by scale[i], wherever that is a usable number."""
        scale = torch.where(scale.isfinite() & (scale > 0), scale, 1)
        return Factors(self.left * scale, self.right / scale[:, None])

    def balanced(self) -> "Factors":
        """The same product with equal norms on both sides, which keeps both within the range of float16."""
        return self.rescaled((self.right.norm(dim=1) / self.left.norm(dim=0)).sqrt())

    def evened(self) -> "Factors":
        """Give left's columns one norm: they share its row scales, while each row of right has its own."""
        return self.rescaled(self.balanced().left.norm(dim=0).mean() / self.left.norm(dim=0))


def in_float64(tensor: Tensor) -> Tensor:
    """In float64: where it is, or on the host if its device has no such type, as Apple's GPUs do not."""
    try:
        torch.ones(1, dtype=torch.float64, device=tensor.device)
    except (TypeError, RuntimeError):
        tensor = tensor.cpu()
    return tensor.double()


def pivot_rows(left: Tensor) -> tuple[Tensor, Tensor]:
    """An order of the rows [m] and coefficients C [m - k, k] with left[order[k:]] = C @ left[order[:k]].

    Rounding errors in the pivot rows are multiplied by C, so it must be small. LU with partial pivoting gives a
    start on any device; each swap that follows enlarges the pivots' volume (Goreinov et al.'s maxvol).
    """
    rank = left.shape[1]
    packed, swaps, _ = torch.linalg.lu_factor_ex(in_float64(left))
    order = list(range(left.shape[0]))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other - 1] = order[other - 1], order[row]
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
        order[column], order[rank + row] = order[rank + row], order[column]
    return torch.tensor(order, device=left.device), coefficients.to(left.dtype).to(left.device)


def _usable(scale: Tensor, dtype: torch.dtype) -> Tensor:
    return scale.clamp_min(max(torch.finfo(dtype).tiny, 1e-20)).to(dtype)


def int8_rows(matrix: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """int8 values and one scale per row. The scale is rounded first, so that its rounding adds no error."""
    scale = _usable(matrix.abs().amax(1) / 127, dtype)
    return (matrix / scale[:, None]).round().clamp(-127, 127).to(torch.int8).contiguous(), scale


def column_scales(matrix: Tensor, dtype: torch.dtype) -> Tensor:
    """Scales that even out the columns of a matrix that meets the input: whitening leaves them very unequal."""
    rows = matrix / _usable(matrix.norm(dim=1, keepdim=True), matrix.dtype)
    return (rows.norm(dim=0) * math.sqrt(matrix.shape[1] / matrix.shape[0])).clamp(1e-2, 1e2).to(dtype)


def int8_linear(x: Tensor, values: Tensor, scale: Tensor) -> Tensor:
    """x @ (values * scale[:, None]).T for int8 values."""
    values, scale = values.view(len(scale), x.shape[-1]), scale.to(x.dtype)
    return linear(x, values.to(x.dtype) * scale[:, None])  # scaled first: float16 would overflow otherwise
