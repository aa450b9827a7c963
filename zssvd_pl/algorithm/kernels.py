"""Whether a device runs a Triton kernel of ours. Each is used only after it has agreed with its twin in plain torch."""

import functools
from collections.abc import Callable

import torch

from zssvd_pl.errors import first_line
from zssvd_pl.portable.kernel_launch_zssvd import is_installed


@functools.cache
def triton_trouble(device: torch.device, agrees: Callable[[torch.device], bool]) -> str:
    """Why the kernel that `agrees` tries cannot be used there; empty if it can."""
    if device.type != "cuda":
        return f"we have no kernel for {device.type}; --trainer.accelerator cpu may be faster"
    if not is_installed():
        return "Triton is missing; install the one that torch asks for"
    try:
        with torch.autocast(device.type, enabled=False):
            return "" if agrees(device) else "Triton gave wrong results on this GPU"
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # an old GPU, or no compiler for Triton's launcher: it has no common class for these
        return f"Triton failed ({first_line(error)}); install the one that torch asks for"
