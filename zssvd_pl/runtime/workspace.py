"""Working memory in three tiers: the device while there is room, then the host's RAM, then mapped files."""

import contextlib
import math
import os
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from zssvd_pl.runtime.devices import HOST, copy_into, moved
from zssvd_pl.runtime.files import explained


@dataclass
class MemoryBudget:
    """The bytes that are still free in one tier."""

    free: int

    def take(self, size: int) -> None:
        self.free -= size

    def counted(self, tensor: Tensor) -> Tensor:
        """Take room for a tensor until it is freed."""
        self.take(tensor.nbytes)
        weakref.finalize(tensor, self.take, -tensor.nbytes)
        return tensor

    @contextlib.contextmanager
    def reserved(self, size: int) -> Iterator[None]:
        self.take(size)
        try:
            yield
        finally:
            self.take(-size)


class Workspace:
    """Finds a place for tensors. When the device is the CPU, the first two tiers are one.

    A mapped file is unlinked at once, so even a killed run leaves nothing behind.
    """

    def __init__(self, device: torch.device, device_bytes: int, host_bytes: int, folder: Path) -> None:
        self.device, self.folder = device, folder
        self.on_device = MemoryBudget(device_bytes)
        self.on_host = self.on_device if device.type == "cpu" else MemoryBudget(host_bytes)

    def zeros(self, shape: Sequence[int]) -> Tensor:
        """A float32 accumulator, as near to the device as there is room."""
        for budget, device in ((self.on_device, self.device), (self.on_host, HOST)):
            if math.prod(shape) * torch.float32.itemsize <= budget.free:
                return budget.counted(torch.zeros(*shape, dtype=torch.float32, device=device))
        return self._mapped(shape, torch.float32)

    def keep(self, tensor: Tensor) -> Tensor:
        """Take over a tensor that is in steady use: on the device if it fits."""
        if tensor.nbytes > self.on_device.free:
            return self.offload(tensor)
        return self.on_device.counted(moved(tensor.detach(), self.device).contiguous())

    def offload(self, tensor: Tensor) -> Tensor:
        """Take over a tensor that is not needed for a while: off the device."""
        if tensor.nbytes > self.on_host.free and tensor.numel():
            return copy_into(self._mapped(tensor.shape, tensor.dtype), tensor.detach())
        return self.on_host.counted(moved(tensor.detach(), HOST).contiguous())

    def _mapped(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        count = math.prod(shape)
        with explained(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            descriptor, path = tempfile.mkstemp(prefix=".spill-", dir=self.folder)
            try:
                if hasattr(os, "posix_fallocate"):  # a full disk is an error now, not a bus error later
                    os.posix_fallocate(descriptor, 0, count * dtype.itemsize)
                return torch.from_file(path, shared=True, size=count, dtype=dtype, device=HOST).view(tuple(shape))
            finally:
                os.close(descriptor)
                with contextlib.suppress(PermissionError):
                    os.unlink(path)
