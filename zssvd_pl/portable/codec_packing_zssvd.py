"""Matrices of 2 to 8 bits: codes, a scale and a zero point for each group of a row, and their packed form."""

from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_FRACTION = 2**20  # the scales' grid is in integers, which a change of the model's dtype leaves alone
_OCTAVES = 16  # below the largest scale of a matrix, beyond which all are the same


class Rounded(NamedTuple):
    """W[i, j] = scale[i, g] (codes[i, j] - zero[i, g]) columns[j] for g = j // group.

    A row's last group may be short, and `columns` may be left out.
    If it is `rotated`, each group is multiplied by `hadamard` before the columns are scaled.
    Zero points are multiples of a half, so that the few levels of a narrow code can lie evenly about zero.
    """

    codes: Tensor
    scale: Tensor
    zero: Tensor
    group: int
    columns: Tensor | None = None
    rotated: bool = False

    def matrix(self) -> Tensor:
        codes = grouped(self.codes, self.group).float()
        values = codes.sub_(self.zero[..., None]).mul_(self.scale[..., None]).flatten(1)[:, : self.codes.shape[1]]
        values = rotate(values, self.group) if self.rotated else values
        return values if self.columns is None else values.mul_(self.columns)


def grouped(matrix: Tensor, group: int) -> Tensor:
    """[rows, groups, group], padded with zeros."""
    if missing := -matrix.shape[1] % group:
        matrix = pad(matrix, (0, missing))
    return matrix.unflatten(1, (-1, group))


def hadamard(size: int, device: torch.device) -> Tensor:
    """Sylvester's, for a power of two, and scaled so that it is its own inverse."""
    matrix = torch.full((1, 1), size**-0.5, dtype=torch.float32, device=device)
    while len(matrix) < size:
        matrix = torch.cat([torch.cat([matrix, matrix], 1), torch.cat([matrix, -matrix], 1)])
    return matrix


def rotate(matrix: Tensor, group: int) -> Tensor:
    """Each whole group of each float32 row, times `hadamard`."""
    with (
        torch.autocast(matrix.device.type, enabled=False)
        if torch.is_autocast_enabled(matrix.device.type)
        else nullcontext()
    ):
        return (matrix.reshape(-1, group) @ hadamard(group, matrix.device)).view(matrix.shape)


def lowest_zero(bits: int) -> float:
    """Zero points take as many bits as a code, so they span the middle half of the codes."""
    return (2**bits - 1) / 2 - 2**bits / 4


def packed_width(columns: int, bits: int) -> int:
    return -(-columns // 8) * bits


def _planes(bits: int) -> list[int]:
    """A code is cut into pieces that fill bytes evenly, lowest bits first: 7 bits are 4, 2 and 1."""
    return [width for width in (8, 4, 2, 1) if bits & width]


def pack(codes: Tensor, bits: int) -> Tensor:
    """uint8 [rows, columns] to uint8 [rows, packed_width]. Of a plane of p bytes, byte j holds columns j, j + p, ..."""
    codes, planes = pad(codes, (0, -codes.shape[1] % 8)), []
    for width in _planes(bits):
        pieces = (codes & (2**width - 1)).chunk(8 // width, 1)
        planes.append(torch.stack([piece << width * place for place, piece in enumerate(pieces)]).sum(0).byte())
        codes = codes >> width % 8
    return torch.cat(planes, 1)


def unpack(packed: Tensor, bits: int, columns: int) -> Tensor:
    widths, pieces = _planes(bits), []
    for width, plane in zip(widths, packed.split([packed.shape[1] // bits * w for w in widths], 1), strict=True):
        pieces.append(torch.cat([plane >> shift for shift in range(0, 8, width)], 1).bitwise_and_(2**width - 1))
    return _joined(pieces, widths)[:, :columns]


def unpack_columns(packed: Tensor, bits: int, columns: Tensor) -> Tensor:
    """Only the columns with these indices."""
    widths, pieces = _planes(bits), []
    for width, plane in zip(widths, packed.split([packed.shape[1] // bits * w for w in widths], 1), strict=True):
        shifts = (columns // plane.shape[1] * width).byte()
        pieces.append((plane[:, columns % plane.shape[1]] >> shifts) & (2**width - 1))
    return _joined(pieces, widths)


def _joined(pieces: list[Tensor], widths: list[int]) -> Tensor:
    codes = pieces[0]
    for number in range(1, len(pieces)):
        codes = codes.add_(pieces[number], alpha=2 ** sum(widths[:number]))
    return codes


def encode_scales(scale: Tensor) -> tuple[Tensor, Tensor]:
    """uint8 steps on a geometric grid from a matrix's least scale to its largest, and the grid's start and stride."""
    logs = scale.clamp_min(1e-30).log2() * _FRACTION
    low, high = logs.aminmax()
    start = low.maximum(high - _OCTAVES * _FRACTION).round()
    stride = ((high - start) / 255).round().clamp_min(1)
    return ((logs - start) / stride).round().clamp(0, 255).byte(), torch.stack([start, stride]).long()


def decode_scales(steps: Tensor, grid: Tensor) -> Tensor:
    start, stride = grid.float() / _FRACTION
    return (steps.float() * stride + start).exp2()
