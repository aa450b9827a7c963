"""Sums in float32 over batches and processes."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm.linalg import add_product, float32_mode, sums_in_float32
from zssvd_pl.runtime.devices import moved
from zssvd_pl.runtime.processes import Processes

_WAITING = 0.25  # tokens for each channel


class Slot(NamedTuple):
    """An accumulator's shape, and the process that gets its total, or None if all do.

    Attributes:
        routed: It gets a few tokens of each batch, as an expert does. They wait until they make a worthwhile product.
    """

    shape: tuple[int, ...]
    owner: int | None
    routed: bool = False


class Sums:
    """Accumulators. Every process sums its own batches, and `totals` reduces once."""

    def __init__(
        self, processes: Processes, slots: Mapping[Any, Slot], zeros: Callable[[Sequence[int]], Tensor]
    ) -> None:
        self.processes, self.slots = processes, slots
        self._tensors = {key: zeros(slot.shape) for key, slot in slots.items()}
        self._waiting: dict[tuple[Hashable, float, bool], list[Tensor]] = {}

    def add(self, key: Hashable, add_term: Callable[[Tensor], object]) -> None:
        """`add_term` adds in place to the float32 tensor on the device that it is given."""
        total, device = self._tensors[key], self.processes.device
        with torch.autocast(device.type, enabled=False):
            if total.device == device:
                add_term(total)
            else:
                add_term(term := torch.zeros_like(total, device=device))
                total += moved(term, total.device)

    def add_product(self, key: Hashable, a: Tensor, b: Tensor, scale: float, exact: bool = True) -> None:
        """Add scale * a' b, where the leading dimensions of both count tokens.

        A term that need not be `exact` may be rounded to bfloat16 if its operands are, which is twice as fast.
        """
        left, right = (_operand(x, exact) if a.dtype == b.dtype else as_rows(x) for x in (a, b))
        with exact_products(a.dtype):
            self.add(key, lambda total: add_product(total, left.T, right, scale))

    def add_gram(self, key: Hashable, x: Tensor, scale: float, exact: bool = True) -> None:
        """Add scale * x' x to the lower triangle, in panels that skip most of the upper one; see `mirrored`."""
        if not self.slots[key].routed:
            return self._add_gram(key, x, scale, exact)
        waiting = self._waiting.setdefault((key, scale, exact), [])
        waiting.append(x.reshape(-1, x.shape[-1]).clone())
        if sum(map(len, waiting)) >= _WAITING * self.slots[key].shape[-1]:
            self._add_gram(key, torch.cat(self._waiting.pop((key, scale, exact))), scale, exact)

    def _add_gram(self, key: Hashable, x: Tensor, scale: float, exact: bool) -> None:
        rows = _operand(x, exact)
        if len(shape := self.slots[key].shape) == 3:  # only its diagonal blocks
            rows = rows.unflatten(1, shape[:2]).transpose(0, 1)
        panel = max(96, -(-shape[-1] // 96) * 16)

        def add_term(total: Tensor) -> None:
            for start in range(0, shape[-1], panel):
                end = start + panel
                add_product(total[..., start:, start:end], rows[..., start:].mT, rows[..., start:end], scale)

        with exact_products(x.dtype):
            self.add(key, add_term)

    def totals(self) -> dict[Any, Tensor]:
        """Hand over the sums that this process owns. Collective."""
        while self._waiting:
            (key, scale, exact), waiting = self._waiting.popitem()
            self._add_gram(key, torch.cat(waiting), scale, exact)
        totals = {}
        for key, (_, owner, _) in self.slots.items():
            total = self._tensors.pop(key)
            summed = self.processes.sum_to(owner, total)
            if owner in (None, self.processes.index):
                totals[key] = total if summed is total else total.copy_(summed)
        return totals


def is_finite(tensor: Tensor) -> bool:
    """Without a mask as large as the tensor."""
    return not tensor.numel() or bool(torch.stack(tensor.aminmax()).isfinite().all())


def as_rows(x: Tensor) -> Tensor:
    return x.reshape(-1, x.shape[-1]).float()


def _operand(x: Tensor, exact: bool) -> Tensor:
    """In rows, and without a float32 copy where that is not needed."""
    stays = x.dtype.itemsize == 2 and (sums_in_float32(x.device, x.dtype) or (not exact and x.dtype == torch.bfloat16))
    return x.reshape(-1, x.shape[-1]) if stays else as_rows(x)


def mirrored(lower: Tensor) -> Tensor:
    """Complete, in place, a matrix from `add_gram`."""
    return lower.tril_().add_(lower.tril(-1).mT)


@contextmanager
def exact_products(dtype: torch.dtype) -> Iterator[None]:
    """Let float32 products run on matrix units where operands that came from `dtype` lose no digit to them."""
    backends: Any = torch.backends
    modes = [(backends.cuda.matmul, "tf32")] if dtype.itemsize == 2 else []
    modes += [(backends.mkldnn.matmul, "bf16")] if dtype == torch.bfloat16 else []
    with ExitStack() as stack:
        for backend, mode in modes:
            stack.enter_context(float32_mode(backend, mode))
        yield
