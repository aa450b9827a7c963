"""Searches for the nearest levels: in plain torch, and the same by a kernel where the device has one.

The last dimension of `targets` [matrices, rows, ..., run] is a run that shares a scale. Its places among the levels are
`targets * inverses + starts`, and an error counts by the `weights` [matrices, 1, ..., run] of its column.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm import kernels
from zssvd_pl.algorithm.quantizers.ggml_kernel import NativeSearch
from zssvd_pl.algorithm.quantizers.levels_triton import EVEN, HALVES, search
from zssvd_pl.portable.kernel_launch_zssvd import Launch

_TRIED_ON_CPU, _TRIED_ON_DEVICE = 2**18, 2**26  # numbers at once; likewise distances
_FOR_A_PROGRAM, _VECTORS, _LONGEST_RUN = 2048, 128, 128  # numbers, or so many vectors of a codebook


class Moments(NamedTuple):
    """Of each run, the weighted sums that fitting its scale takes."""

    products: Tensor
    squares: Tensor
    levels: Tensor
    targets: Tensor

    def about(self, zero: Tensor, weights: Tensor) -> "Moments":
        """Those of the levels less a zero point. `weights` are the runs' sums."""
        levels = self.levels - zero * weights
        squares = self.squares - zero * (self.levels + levels)
        return Moments(self.products - zero * self.targets, squares, levels, self.targets)

    def best_factors(self) -> Tensor:
        """What brings the levels nearest to the targets; zero for a run of zeros."""
        return self.products / self.squares.clamp_min(1e-30)


class Levels(ABC):
    """A set of levels, with the `tables` that describe it.

    Attributes:
        kind: As `levels_triton` has it.
        native: The same search in C, if there is one.
    """

    kind: int
    even_signs = False
    native: NativeSearch | None = None

    def __init__(self, *tables: Tensor) -> None:
        self._tables = {tables[0].device: tables}

    def tables(self, device: torch.device) -> tuple[Tensor, ...]:
        """The kernel's come first."""
        if device not in self._tables:
            self._tables[device] = tuple(table.to(device) for table in next(iter(self._tables.values())))
        return self._tables[device]

    @abstractmethod
    def nearest(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The levels and their codes. `places` is used up."""

    def misses(self, targets: Tensor, weights: Tensor, inverses: Tensor, starts: Tensor) -> Tensor:
        """Each run's weighted squared distance from its levels, for each trial along a further first dimension."""
        if has_kernel(targets.device):
            return self.by_triton(targets, weights, inverses, starts, misses=True)[0]
        if self.native and NativeSearch.serves(targets):
            return self.native.misses(targets, weights, inverses, starts)
        return self.misses_by_torch(targets, weights, inverses, starts)

    def fit(self, targets: Tensor, weights: Tensor, inverses: Tensor, starts: Tensor) -> tuple[Tensor, Moments]:
        """The levels, as int16, and their moments."""
        if has_kernel(targets.device):
            sums, levels, _ = self.by_triton(targets, weights, inverses[None], starts[None], misses=False)
            return levels, Moments(*sums)
        return self.fit_by_torch(targets, weights, inverses, starts)

    def misses_by_torch(self, targets: Tensor, weights: Tensor, inverses: Tensor, starts: Tensor) -> Tensor:
        count = trials_at_once(targets)
        trials = zip(starts.expand_as(inverses).split(count), inverses.split(count), strict=True)
        return torch.cat([self._missed(torch.addcmul(start, targets, inverse), weights) for start, inverse in trials])

    def fit_by_torch(
        self, targets: Tensor, weights: Tensor, inverses: Tensor, starts: Tensor
    ) -> tuple[Tensor, Moments]:
        levels = self._levels(torch.addcmul(starts, targets, inverses), weights)
        weighted = levels * weights
        sums = _weighted_sums(targets, weighted), _weighted_sums(levels, weighted), weighted.sum(-1, keepdim=True)
        return levels.short(), Moments(*sums, _weighted_sums(targets, weights))

    def by_triton(
        self, targets: Tensor, weights: Tensor, inverses: Tensor, starts: Tensor, misses: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The kernel's sums, levels and codes. A run that it cannot take whole goes in equal parts."""
        size = math.gcd(targets.shape[-1], _LONGEST_RUN)
        parts, count, tables = targets.shape[-1] // size, targets.numel() // size, self.tables(targets.device)
        shape = (len(inverses), *targets.shape[:-1], parts)
        given = [
            targets,
            weights.expand(len(targets), 1, *targets.shape[2:]),
            inverses.expand(shape),
            starts.expand(shape),
        ]
        given += [tables[0].expand(len(targets), 2), tables[0]] if self.kind == EVEN else tables[:2]
        sums = targets.new_empty(len(inverses) if misses else len(Moments._fields), *shape[1:])
        levels = targets.new_empty(0 if misses else targets.shape, dtype=torch.int16)
        codes = targets.new_empty(levels.numel() // self.kind if self.kind > HALVES else 0, dtype=torch.int32)
        runs = (_VECTORS * self.kind if self.kind > HALVES else _FOR_A_PROGRAM) // size
        sides = count, count // len(targets), count // len(targets) // targets.shape[1]
        constants = size, runs, self.kind, len(tables[0]) if self.kind > HALVES else 0, self.even_signs, misses
        launch = Launch(search, (-(-count // runs),), len(inverses), *sides, *constants)
        launch(*(tensor.contiguous() for tensor in given), sums, levels, codes)
        return sums.sum(-1, keepdim=True) if parts > 1 else sums, levels, codes

    def _levels(self, places: Tensor, weights: Tensor) -> Tensor:
        return self.nearest(places, weights)[0]

    def _missed(self, places: Tensor, weights: Tensor) -> Tensor:
        return _weighted_sums(self._levels(places.clone(), weights).sub_(places).square_(), weights)


class EvenLevels(Levels):
    """Whole numbers from `low` to `high`, which may be each matrix's own."""

    kind = EVEN

    def __init__(self, low: int, high: int | Tensor, native: NativeSearch | None = None) -> None:
        highs = high if isinstance(high, Tensor) else torch.tensor([high], dtype=torch.float32, device="cpu")
        super().__init__(torch.stack([torch.full_like(highs, low), highs], 1))
        self._low, self._high, self.native = low, high, native

    def nearest(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        levels = self._levels(places, weights)
        return levels, levels - self._low

    def _levels(self, places: Tensor, weights: Tensor) -> Tensor:
        if isinstance(self._high, int):
            return places.round_().clamp_(self._low, self._high)
        return places.round_().clamp_(*self.tables(places.device)[0].T.view(2, -1, *[1] * (weights.ndim - 1)))


class UnevenLevels(Levels):
    """The whole numbers of a `codebook` [levels, 1]. So all places within one half step have the same nearest."""

    kind = HALVES

    def __init__(self, codebook: Tensor) -> None:
        codes = (torch.arange(-256, 256, device="cpu") / 2 + 0.25 - codebook).abs().argmin(0)
        super().__init__(table := codebook[codes, 0].float(), codes.short())
        self.native = NativeSearch(table=table)

    def nearest(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        index = places.mul_(2).add_(256).clamp_(0, 511).int().flatten()
        levels, codes = (table.index_select(0, index).view(places.shape) for table in self.tables(places.device))
        return levels, codes


class VectorLevels(Levels):
    """Magnitudes are one of the vectors of a `codebook` [entries, 4 or 8]. Signs are free, or even in each eight."""

    def __init__(self, codebook: Tensor, even_signs: bool) -> None:
        vectors, self.kind, self.even_signs = codebook.float(), codebook.shape[1], even_signs
        terms = torch.stack([vectors, vectors.square()], 2).flatten(1)
        padded = terms.new_zeros(len(terms), 16, dtype=torch.float16)
        padded[:, :: 8 // self.kind] = terms
        super().__init__(vectors, padded, torch.cat([vectors, vectors.square()], 1))
        table = vectors.unflatten(0, (-1, 8)).mT.contiguous()
        self.native: NativeSearch = NativeSearch(table=table, vector=self.kind, even_signs=even_signs)

    def nearest(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        if has_kernel(places.device):
            ones = places.new_ones(1)
            _, levels, codes = self.by_triton(places, weights, ones, ones - 1, misses=False)
            return levels.float(), codes.view(*places.shape[:-1], -1)
        return (self.native.nearest if NativeSearch.serves(places) else self.nearest_by_torch)(places, weights)

    def nearest_by_torch(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        signs = self._signs(places, weights)
        codes = torch.cat([argmin(distances) for distances in self._distances(places * signs, weights)])
        levels = self.tables(places.device)[0].index_select(0, codes).view(places.shape) * signs
        return levels, codes.view(*places.shape[:-1], -1)

    def _missed(self, places: Tensor, weights: Tensor) -> Tensor:
        signed = places * self._signs(places, weights)
        least = torch.cat([distances.amin(1) for distances in self._distances(signed, weights)])
        return least.view(*places.shape[:-1], -1).sum(-1, keepdim=True) + _weighted_sums(places.square(), weights)

    def _signs(self, places: Tensor, weights: Tensor) -> Tensor:
        """Where their number must be even, the weight that loses least by it takes the wrong one."""
        negative = places < 0
        if self.even_signs:
            eights, stakes = negative.unflatten(-1, (-1, 8)), (places.abs() * weights).unflatten(-1, (-1, 8))
            odd = eights.sum(-1, keepdim=True) % 2 == 1
            wrong = torch.zeros_like(eights).scatter_(-1, stakes.argmin(-1, keepdim=True), odd)
            negative = (eights ^ wrong).flatten(-2)
        return 1 - 2 * negative.to(places.dtype)

    def _distances(self, places: Tensor, weights: Tensor) -> Iterator[Tensor]:
        """From some vectors at a time to each of the codebook's, less their own squared length."""
        terms, size = self.tables(places.device)[2], self.kind
        both = torch.cat([(places * (-2 * weights)).reshape(-1, size), weights.expand_as(places).reshape(-1, size)], 1)
        for some in both.split((_TRIED_ON_CPU if places.is_cpu else _TRIED_ON_DEVICE) // len(terms)):
            yield some @ terms.T


def argmin(distances: Tensor) -> Tensor:
    """Of rows whose length is a power of two; they are used up. A CPU finds the least value several times faster than
    its place, so the place goes into the values' last bits."""
    count, bits = distances.shape[1], distances.view(torch.int32)
    bits.bitwise_and_(-count).bitwise_or_(torch.arange(count, dtype=torch.int32, device=bits.device))
    return distances.amin(1).view(torch.int32) & count - 1


def trials_at_once(targets: Tensor) -> int:
    return max(1, (_TRIED_ON_CPU if targets.is_cpu else _TRIED_ON_DEVICE) // targets.numel())


def _weighted_sums(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(-1, keepdim=True)


def kernel_trouble(device: torch.device) -> str:
    return kernels.triton_trouble(device, _agrees)


def has_kernel(device: torch.device) -> bool:
    return not kernel_trouble(device)


def _agrees(device: torch.device) -> bool:
    numbers = torch.arange(2 * 5 * 96, dtype=torch.float32, device=device).square()
    targets, weights = 9 * numbers.sin().view(2, 5, 3, 32), 1.5 + numbers[:192].cos().view(2, 1, 3, 32)
    inverses = 1 + numbers[:60].sin().view(2, 2, 5, 3, 1) / 4
    entries = torch.arange(64 * 8, device="cpu").square() % 11
    kinds = EvenLevels(-8, 7), UnevenLevels(entries[:8, None] - 5), VectorLevels(entries.view(64, 8), True)
    trials = targets, weights, inverses, inverses / 2
    pairs = ((kind.by_triton(*trials, misses=True)[0], kind.misses_by_torch(*trials)) for kind in kinds)
    return all(torch.allclose(found, right, rtol=0.01) for found, right in pairs)
