"""Finding the rows of a template's tensor among a model's matrices, by their bytes."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy
import torch
import xxhash
from torch import Tensor

from zssvd_pl.runtime.devices import HOST

_NUMBERS = 2**24  # at a time
_MOST_MISFIT = 0.01  # of a row's length, once its factor is fitted; bfloat16 rounds by a fifth of that

Key = Callable[[Tensor], numpy.ndarray]  # what is hashed of each 16-bit row


class Piece(NamedTuple):
    """These `rows` of a matrix are at these `places` of a tensor, each times its factor if there are any."""

    layer: str
    places: Tensor
    rows: Tensor
    factors: Tensor | None = None


class Placement(NamedTuple):
    """A place that no piece has holds zeros. `column_order` is as in `GGMLScheme`."""

    pieces: list[Piece]
    column_order: tuple[int, ...] | None = None


def _bits(rows: Tensor) -> numpy.ndarray:
    return rows.contiguous().view(torch.int16).numpy()


def _sorted_bits(rows: Tensor) -> numpy.ndarray:
    return numpy.sort(_bits(rows))


def _signs(rows: Tensor) -> numpy.ndarray:
    return numpy.packbits(_bits(rows) < 0, axis=1)


def _hashes(matrix: Tensor, dtype: torch.dtype, key: Key) -> numpy.ndarray:
    pieces = matrix.split(max(1, _NUMBERS // matrix.shape[1]))
    rows = (row for piece in pieces for row in key(piece.to(dtype)))
    return numpy.fromiter(map(xxhash.xxh3_64_intdigest, rows), numpy.uint64, len(matrix))


class RowIndex:
    """Of the matrices that one block's tensors may hold. Rows that are equal are given out once each."""

    def __init__(self, matrices: Mapping[str, Tensor]) -> None:
        self._matrices = matrices
        self._hashed: dict[tuple[int, torch.dtype, Key], numpy.ndarray] = {}
        self._used: dict[int, numpy.ndarray] = {}

    def place(self, tensor: Tensor) -> Placement | None:
        """For 16-bit [rows, columns]: as they are, with their columns in another order, or each times a factor."""
        for key in (_bits, _sorted_bits, _signs):
            if (pieces := self._pieces(tensor, key)) is None:
                continue
            if key is _bits:
                return Placement(pieces)
            if found := (self._reordered if key is _sorted_bits else self._scaled)(tensor, pieces):
                return found
        return None

    def _pieces(self, tensor: Tensor, key: Key) -> list[Piece] | None:
        columns = tensor.shape[1]
        names = [name for name, matrix in self._matrices.items() if matrix.shape[1] == columns]
        if not names:
            return None
        if (columns, tensor.dtype, key) not in self._hashed:
            hashes = [_hashes(self._matrices[name], tensor.dtype, key) for name in names]
            self._hashed[columns, tensor.dtype, key] = numpy.concatenate(hashes)
        lengths = [len(self._matrices[name]) for name in names]
        owners, starts = numpy.repeat(range(len(names)), lengths), numpy.cumsum([0, *lengths])
        used = self._used.setdefault(columns, numpy.zeros(len(owners), bool)).copy()
        found = _assigned(_hashes(tensor, tensor.dtype, key), self._hashed[columns, tensor.dtype, key], owners, used)
        if (found < 0).all() or tensor[torch.from_numpy(found < 0)].any():
            return None
        self._used[columns], places = used, numpy.flatnonzero(found >= 0)
        places = places[numpy.argsort(found[places], kind="stable")]
        runs = numpy.split(places, numpy.flatnonzero(numpy.diff(owners[found[places]])) + 1)
        return [
            Piece(names[owner], torch.from_numpy(run).int(), torch.from_numpy(found[run] - starts[owner]).int())
            for run in runs
            for owner in owners[found[run[:1]]]
        ]

    def _reordered(self, tensor: Tensor, pieces: list[Piece]) -> Placement | None:
        theirs = torch.cat([tensor[piece.places] for piece in pieces]).T
        ours = torch.cat([self._matrices[piece.layer][piece.rows] for piece in pieces]).T
        count = len(ours)
        wanted, hashes = (_hashes(columns, tensor.dtype, _bits) for columns in (theirs, ours))
        order = _assigned(wanted, hashes, numpy.zeros(count, int), numpy.zeros(count, bool))
        if not numpy.array_equal(numpy.sort(order), range(count)):
            return None
        breaks = numpy.flatnonzero(numpy.diff(order) != 1) + 1
        run = math.gcd(count, *breaks.tolist(), *order[breaks].tolist(), int(order[0]))
        return Placement(pieces, tuple((order[::run] // run).tolist()))

    def _scaled(self, tensor: Tensor, pieces: list[Piece]) -> Placement | None:
        fitted = []
        for piece in pieces:
            factors = torch.empty(len(piece.rows), dtype=torch.float32, device=HOST)
            count = max(1, _NUMBERS // tensor.shape[1])
            for into, places, rows in zip(
                *(part.split(count) for part in (factors, piece.places, piece.rows)), strict=True
            ):
                theirs, ours = tensor[places].float(), self._matrices[piece.layer][rows].float()
                into.copy_((theirs * ours).sum(1) / ours.square().sum(1).clamp_min(1e-37))
                if ((ours * into[:, None] - theirs).norm(dim=1) > _MOST_MISFIT * theirs.norm(dim=1)).any():
                    return None
            fitted.append(piece._replace(factors=factors.masked_fill(factors == 0, 1)))
        return Placement(fitted)


def _assigned(
    wanted: numpy.ndarray, hashes: numpy.ndarray, owners: numpy.ndarray, used: numpy.ndarray
) -> numpy.ndarray:
    """For each wanted hash its place among `hashes`, or -1, which is then marked as `used`.

    The unique ones name the matrices. Of several equal rows, the unused one is taken that lies nearest to where the
    unique neighbours would put it.
    """
    order = numpy.argsort(hashes, kind="stable")
    first, end = (numpy.searchsorted(hashes[order], wanted, side) for side in ("left", "right"))
    found = numpy.where(end - first == 1, order[first.clip(max=len(order) - 1)], -1)
    unique = numpy.flatnonzero(found >= 0)
    used[found[unique]] = True
    for place in numpy.flatnonzero(end - first > 1):
        twins = order[first[place] : end[place]]
        free = twins[~used[twins]]
        beside = unique[max(0, (after := int(numpy.searchsorted(unique, place))) - 1) : after + 1]
        if len(free) and len(beside):
            strays = abs(free[:, None] - (found[beside] + place - beside))
            free = free[(strays + len(hashes) * (owners[free][:, None] != owners[found[beside]])).min(1).argmin() :]
        found[place] = free[0] if len(free) else twins[0]
        used[found[place]] = True
    return found
