"""Moving tensors between the host and a device, and asking what a device has."""

import psutil
import torch
from torch import Tensor

from zssvd_pl.algorithm.linalg import fast_dtype
from zssvd_pl.errors import ZSSVDError, first_line
from zssvd_pl.runtime.cgroups import cgroup_headroom

HOST = torch.device("cpu")  # as a context, it overrides the default device for other libraries' code

_PINNED_BYTES = 2**26  # of one piece; torch keeps pinned memory for reuse and never returns it


def default_device_type() -> str:
    return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"


def named_device(name: str | torch.device | None, option: str = "--device") -> torch.device:
    """With its index. None is a GPU if there is one."""
    try:
        return torch.empty(0, device=name or default_device_type()).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ZSSVDError(f"{option} {name} is not available: {first_line(error)}") from error


def has_pinned_memory(device: torch.device) -> bool:
    return device.type in ("cuda", "xpu")


def copy_into(target: Tensor, source: Tensor) -> Tensor:
    """Copy in pieces through pinned memory, where the device has it: a piece is staged while the last one travels."""
    device = source.device if target.is_cpu else target.device
    direct = target.is_cpu == source.is_cpu or not (source.is_contiguous() and target.is_contiguous())
    if direct or not has_pinned_memory(device):
        return target.copy_(source)
    count = _PINNED_BYTES // source.dtype.itemsize
    for into, piece in zip(target.view(-1).split(count), source.view(-1).split(count), strict=True):
        into.copy_(_pinned_like(piece).copy_(piece), non_blocking=not target.is_cpu)
    return target


def _pinned_like(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=HOST, pin_memory=True)


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor itself if it is there already, and else a copy."""
    if tensor.device == device:
        return tensor
    return copy_into(torch.empty_like(tensor, device=device), tensor.detach())


def free_memory(device: torch.device, processes: int) -> int:
    """The bytes that this process can still use on a device, within any cap; `processes` share the host's memory."""
    if device.type == "cpu":
        return min([int(psutil.virtual_memory().available), *cgroup_headroom()]) // processes
    if device.type == "mps":
        return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    torch.accelerator.empty_cache()  # for the libraries that take theirs from the driver
    (free, total), used = torch.accelerator.get_memory_info(device), torch.accelerator.memory_allocated(device)
    cached = torch.accelerator.memory_reserved(device) - used  # torch gives it out again
    share = getattr(torch.get_device_module(device), "get_per_process_memory_fraction", lambda _: 1.0)(device.index)
    return max(1, int(min(free + cached, share * total - used)))


def compute_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The model's own dtype, except on CPUs that would emulate it several times slower than float32."""
    if device.type != "cpu" or dtype.itemsize > 2:
        return dtype
    return dtype if dtype == fast_dtype(device) else torch.float32
