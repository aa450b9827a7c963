"""Working memory with a limit: tensors live on the device while they fit, and in mapped files after that."""

import contextlib
import math
import os
import re
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import psutil
import torch
from torch import Tensor

from zssvd_pl.errors import ZSSVDError
from zssvd_pl.runtime.files import explained


def parse_size(size: int | str, option: str) -> int:
    """Bytes from a number, or from text such as '2GB' or '1.5 GiB'."""
    match = re.fullmatch(r"(\d+(?:\.\d*)?(?:e\+?\d+)?) *(?:([kmgt])(i)?)?b?", str(size).strip().lower())
    if not match or float(match[1]) <= 0:
        raise ZSSVDError(f"{option} must be a positive size such as 2GB or 512MiB; got {size!r}.")
    return round(float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index(match[2] or " "))


def format_size(size: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{size / scale:.{2 if size < 10 * scale else 1}f} {unit}"
    return f"{size / 1e3:.1f} kB"


def free_memory(device: torch.device, processes: int) -> int:
    """The bytes that this process can still use on its device; `processes` share the host's memory."""
    if device.type == "cpu":
        return int(psutil.virtual_memory().available) // processes
    return int(torch.accelerator.get_memory_info(device)[0])


class Workspace:
    """Hands out tensors and counts them until they are freed.

    A mapped file is the host's page cache while the host has room and the disk when it has not. It is unlinked at
    once, so even a killed run leaves nothing behind.
    """

    def __init__(self, device: torch.device, capacity: int, folder: Path) -> None:
        self.device, self.free, self.folder = device, capacity, folder

    def zeros(self, shape: Sequence[int]) -> Tensor:
        if math.prod(shape) * torch.float32.itemsize > self.free:
            return self._mapped(shape, torch.float32)
        return self._counted(torch.zeros(*shape, dtype=torch.float32, device=self.device))

    def keep(self, tensor: Tensor) -> Tensor:
        """Take over a tensor that the caller no longer changes."""
        if tensor.nbytes > self.free:
            return self.spill(tensor)
        return self._counted(tensor.detach().to(self.device).contiguous())

    def spill(self, tensor: Tensor) -> Tensor:
        return self._mapped(tensor.shape, tensor.dtype).copy_(tensor)

    def _counted(self, tensor: Tensor) -> Tensor:
        self.free -= tensor.nbytes
        weakref.finalize(tensor, self._release, tensor.nbytes)
        return tensor

    def _release(self, size: int) -> None:
        self.free += size

    def _mapped(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        count = math.prod(shape)
        with explained(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            descriptor, path = tempfile.mkstemp(prefix=".spill-", dir=self.folder)
            try:
                if hasattr(os, "posix_fallocate"):  # a full disk is an error now, not a bus error later
                    os.posix_fallocate(descriptor, 0, count * dtype.itemsize)
                return torch.from_file(path, shared=True, size=count, dtype=dtype).view(*shape)
            finally:
                os.close(descriptor)
                with contextlib.suppress(PermissionError):
                    os.unlink(path)
