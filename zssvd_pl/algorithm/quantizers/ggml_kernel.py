"""The searches of llama.cpp's types in C, for a CPU. `levels` has their twins in torch."""

import ctypes
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.portable.kernel_cpu_zssvd import buffers_of, check_status
from zssvd_pl.portable.kernel_fused_zssvd import cpu_library


class NativeSearch:
    """For whole levels between two `ends`, or for those of a `table`, as `Levels` in packed.h has it."""

    def __init__(
        self, ends: tuple[int, int] = (0, 0), table: Tensor | None = None, vector: int = 1, even_signs: bool = False
    ) -> None:
        self._table, self._settings, self._vector = table, (*ends, vector, even_signs), vector

    @staticmethod
    def serves(targets: Tensor) -> bool:
        return targets.is_cpu and targets.dtype == torch.float32 and cpu_library() is not None

    def misses(self, targets: Tensor, weights: Tensor, inverses: Tensor, starts: Tensor) -> Tensor:
        """At the places `targets * inverses + starts`, for each trial along the first dimension of the last two."""
        errors = torch.empty_like(inverses, memory_format=torch.contiguous_format)
        given = targets, weights.expand_as(targets), inverses, starts.expand_as(inverses), errors
        self._call("packed_misses", given, ctypes.c_int64(targets.shape[-1]))
        return errors

    def nearest(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """A codebook's nearest vectors, with their signs, and their numbers."""
        levels = torch.empty_like(places, memory_format=torch.contiguous_format)
        codes = places.new_empty(*places.shape[:-1], places.shape[-1] // self._vector, dtype=torch.int32)
        self._call("packed_nearest", (places, weights.expand_as(places), levels, codes))
        return levels, codes

    def _call(self, function: str, tensors: tuple[Tensor, ...], *more: Any) -> None:
        library, held = cpu_library(), [tensor.contiguous() for tensor in tensors]
        assert library is not None
        table = (0, 0) if self._table is None else buffers_of(self._table)
        check_status(
            getattr(library.code, function)((ctypes.c_int64 * 6)(*self._settings, *table), buffers_of(*held), *more)
        )
