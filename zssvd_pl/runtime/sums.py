"""Sums in float32 over batches and ranks."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.runtime.ranks import Ranks
from zssvd_pl.runtime.workspace import Workspace


class Sums:
    """Accumulators, each with a shape and an owner who gets the total.

    Every rank sums its own batches and `totals` reduces once. In a sharded run only the owner has room for an
    accumulator, so each term is sent to it at once; `add` is then collective.
    """

    def __init__(self, ranks: Ranks, workspace: Workspace, plan: Mapping[Any, tuple[Sequence[int], int]]) -> None:
        self.ranks, self.plan = ranks, plan
        self.tensors = {
            key: workspace.zeros(shape)
            for key, (shape, owner) in plan.items()
            if not ranks.sharded or owner == ranks.rank
        }

    def add(self, key: Hashable, add_term: Callable[[Tensor], object]) -> None:
        """`add_term` adds in place to the float32 tensor on the device that it is given."""
        total, (shape, owner) = self.tensors.get(key), self.plan[key]
        with torch.autocast(self.ranks.device.type, enabled=False):
            if total is not None and total.device == self.ranks.device and not self.ranks.sharded:
                add_term(total)
                return
            term = torch.zeros(*shape, dtype=torch.float32, device=self.ranks.device)
            add_term(term)
        if self.ranks.sharded:
            term = self.ranks.sum_to(owner, term)
        if total is not None:
            total += term.to(total.device)

    def add_product(self, key: Hashable, a: Tensor, b: Tensor, scale: float) -> None:
        """Add scale * a' b, where the leading dimensions of both count tokens."""
        with exact_products(a.dtype):
            self.add(key, lambda total: total.addmm_(as_rows(a).T, as_rows(b), alpha=scale))

    def add_gram(self, key: Hashable, x: Tensor, scale: float) -> None:
        """Add scale * x' x to the lower triangle, in panels that skip most of the upper one; see `mirrored`."""
        rows = as_rows(x)
        panel = max(128, -(-rows.shape[1] // 96) * 16)

        def add_term(total: Tensor) -> None:
            for start in range(0, rows.shape[1], panel):
                end = start + panel
                total[start:end, :end].addmm_(rows[:, start:end].T, rows[:, :end], alpha=scale)

        with exact_products(x.dtype):
            self.add(key, add_term)

    def totals(self) -> dict[Any, Tensor]:
        """The sums that this rank owns. Collective."""
        if self.ranks.count > 1 and not self.ranks.sharded:
            for key, tensor in self.tensors.items():
                tensor.copy_(self.ranks.sum_to(self.plan[key][1], tensor))
        return {key: tensor for key, tensor in self.tensors.items() if self.plan[key][1] == self.ranks.rank}

    def clear(self) -> None:
        for tensor in self.tensors.values():
            tensor.zero_()


def as_rows(x: Tensor) -> Tensor:
    return x.reshape(-1, x.shape[-1]).float()


def mirrored(lower: Tensor) -> Tensor:
    """Complete, in place, a matrix from `add_gram`."""
    return lower.tril_().add_(lower.tril(-1).T)


@contextmanager
def exact_products(dtype: torch.dtype) -> Iterator[None]:
    """Let float32 products run on matrix units where operands that came from `dtype` lose no digit to them."""
    backends: Any = torch.backends
    modes = [(backends.cuda.matmul, "tf32")] if dtype.itemsize == 2 else []
    modes += [(backends.mkldnn.matmul, "bf16")] if dtype == torch.bfloat16 else []
    before = [(backend, backend.fp32_precision) for backend, _ in modes]
    try:
        for backend, mode in modes:
            backend.fp32_precision = mode
        yield
    finally:
        for backend, mode in before:
            backend.fp32_precision = mode
