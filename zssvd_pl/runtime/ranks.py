"""The few collective operations that a run uses. With one process each of them does nothing."""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

K = TypeVar("K")
T = TypeVar("T")


@dataclass(frozen=True)
class Ranks:
    """This process's place in the run.

    Attributes:
        sharded: No device may hold something for every matrix, only for those that it owns.
    """

    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    rank: int = 0
    count: int = 1
    sharded: bool = False

    def sum_to(self, owner: int, tensor: Tensor) -> Tensor:
        """The sum over all ranks, on the device. It is valid on `owner` alone, and `tensor` may be overwritten."""
        if self.count > 1:
            tensor = tensor.to(self.device).contiguous()
            dist.reduce(tensor, owner)
        return tensor

    def gather(self, value: T) -> list[T]:
        """Every rank's small Python value, on every rank."""
        values: list[Any] = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def merge(self, values: dict[K, T]) -> dict[K, T]:
        return {key: value for part in self.gather(values) for key, value in part.items()}

    def all(self, condition: bool) -> bool:
        return all(self.gather(condition))


Layout = dict[str, tuple[tuple[int, ...], torch.dtype]]


def layout_of(tensors: dict[str, Tensor]) -> Layout:
    return {name: (tuple(tensor.shape), tensor.dtype) for name, tensor in tensors.items()}


class Shared:
    """Tensors that one rank makes and all ranks compute with.

    Every device keeps a copy, unless the run is sharded: then the owner sends them for each use. Building one
    and `get` are both collective.
    """

    def __init__(self, ranks: Ranks, owner: int, layout: Layout, tensors: dict[str, Tensor] | None) -> None:
        self.ranks, self.owner, self.layout = ranks, owner, layout
        self.local = {name: tensor.to(ranks.device) for name, tensor in (tensors or {}).items()}
        if not ranks.sharded:
            self.local = self._broadcast()

    def get(self) -> dict[str, Tensor]:
        return self._broadcast() if self.ranks.sharded else self.local

    def _broadcast(self) -> dict[str, Tensor]:
        if self.ranks.count == 1:
            return self.local
        tensors = {}
        for name, (shape, dtype) in self.layout.items():
            mine = self.ranks.rank == self.owner
            tensor = (
                self.local[name].contiguous() if mine else torch.empty(shape, dtype=dtype, device=self.ranks.device)
            )
            dist.broadcast(tensor, self.owner)
            tensors[name] = tensor
        return tensors
