"""Triton, if it is installed, and launches with little Python around them."""

from typing import Any

import torch
from torch import Tensor

try:
    import triton
    import triton.language as tl
except ImportError:  # it comes with the GPU builds of torch
    triton = tl = None


def is_installed() -> bool:
    return triton is not None


def jit(function: Any) -> Any:
    """These arguments change from call to call, and are not worth a compilation each."""
    varying = ["tokens", "words", "steps", "splits", "runs"]
    return triton.jit(function, do_not_specialize=varying) if triton else function


def power_from(count: int) -> int:
    """The least power of two that is no smaller."""
    return 1 << (count - 1).bit_length()


class Launch:
    """A kernel with its programs, and with all arguments but the leading tensors.

    Triton looks at every argument of a call to find its compiled kernel, which takes longer than a small product. So
    a launch keeps what was found, and must be given the same dtypes and device each time.
    """

    def __init__(self, kernel: Any, programs: tuple[int, ...], *settings: Any, warps: int = 4, stages: int = 1) -> None:
        self.kernel, self.programs, self.settings = kernel, (*programs, 1, 1)[:3], settings
        self.options = {"num_warps": warps, "num_stages": stages}
        self._compiled: Any = None

    def __call__(self, *tensors: Tensor) -> None:
        index, addresses = tensors[0].get_device(), 0
        if index >= 0 and index != torch.cuda.current_device():
            with torch.cuda.device(index):
                return self(*tensors)
        for tensor in tensors:
            addresses |= tensor.data_ptr()
        if self._compiled and not addresses & 15:
            self._compiled(*tensors, *self.settings)
            return
        compiled = self.kernel[self.programs](*tensors, *self.settings, **self.options)
        if compiled is not None and not addresses & 15:  # the interpreter has none
            self._compiled = compiled[self.programs]
