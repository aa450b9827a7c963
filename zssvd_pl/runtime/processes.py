"""The few collective operations that a run uses. With one process each of them does nothing."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from zssvd_pl.errors import ZSSVDError, first_line
from zssvd_pl.runtime.devices import HOST, moved

K = TypeVar("K")
T = TypeVar("T")
Specs = Mapping[str, tuple[tuple[int, ...], torch.dtype]]  # each tensor's shape and dtype


@dataclass(frozen=True)
class Processes:
    """This process's place in the run.

    Attributes:
        sharded: No device may hold something for every matrix, only for those that it owns.
    """

    device: torch.device = HOST
    index: int = 0
    count: int = 1
    sharded: bool = False

    def sum_to(self, owner: int | None, tensor: Tensor) -> Tensor:
        """The sum over all processes. It is valid on `owner`, or with None on all. `tensor` may be overwritten."""
        if self.count > 1:
            tensor = moved(tensor, self.device).contiguous()
            dist.all_reduce(tensor) if owner is None else dist.reduce(tensor, owner)
        return tensor

    def broadcast(self, owner: int, specs: Specs, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The owner's tensors: its own as they are, and on the other processes copies on the device."""
        received = {}
        for name, (shape, dtype) in specs.items() if self.count > 1 else ():
            if self.index == owner:
                dist.broadcast(moved(tensors[name], self.device).contiguous(), owner)
            else:
                received[name] = torch.empty(shape, dtype=dtype, device=self.device)
                dist.broadcast(received[name], owner)
        return dict(tensors) if self.index == owner else received

    def gather(self, value: T) -> list[T]:
        """Every process's small Python value, on every process."""
        values: list[Any] = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def merge(self, values: dict[K, T]) -> dict[K, T]:
        return {key: value for part in self.gather(values) for key, value in part.items()}

    def all(self, condition: bool) -> bool:
        return all(self.gather(condition))

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Around work that only some processes do, and that is not collective: if it fails on one, it fails on all."""
        try:
            yield
        except Exception as error:
            named = f"Rank {self.index} failed with {type(error).__name__}: {first_line(error)}"
            self.gather(str(error) if isinstance(error, ZSSVDError) else named)
            raise
        for problem in filter(None, self.gather("")):
            raise ZSSVDError(problem)
