"""Our Triton kernels as a GPU would get them, on a machine that needs none."""

import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any
from unittest import mock

import triton
from torch import Tensor
from triton.backends.compiler import GPUTarget

from zssvd_pl.portable.kernel_launch_zssvd import Launch

HOPPER = 90


class Compiled:
    """A launch for aligned tensors like these. Triton itself specializes it, for a driver that only names the GPU."""

    def __init__(self, launch: Launch, tensors: Sequence[Tensor], capability: int = HOPPER) -> None:
        driver = mock.Mock(**{"active.get_current_device.return_value": -capability})
        driver.active.get_current_target.return_value = GPUTarget("cuda", capability, 32)
        arguments = *(tensor.dtype for tensor in tensors), *launch.settings
        with mock.patch.object(sys.modules["triton.runtime.jit"], "driver", driver):
            self.kernel: Any = launch.kernel.warmup(*arguments, grid=launch.programs, **launch.options)
        self.threads = 32 * launch.options["num_warps"]

    @cached_property
    def code(self) -> list[tuple[int, str]]:
        """Each machine instruction with its address, without the padding at the end."""
        lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", self._dumped("-sass"))
        return [(int(place, 16), text) for place, text in lines if not text.startswith("NOP")]

    @cached_property
    def loops(self) -> list[list[str]]:
        """The instructions under each outermost backward branch, the longest first."""
        jumps = [(int(to[1], 16), place) for place, text in self.code if (to := re.search(r"BRA.*0x([0-9a-f]+)", text))]
        spans: list[tuple[int, int]] = []
        for first, last in sorted(jumps, key=lambda jump: jump[0] - jump[1]):
            if first < last and all(last < start or end < first for start, end in spans):
                spans.append((first, last))
        return [[text for place, text in self.code if first <= place <= last] for first, last in spans]

    def instructions(self, turns: int = 1) -> int:
        """Of one program, over all its threads, if its main loop takes so many `turns`, and so does a second one.
        Of that, the shortest form counts, as the compiler may have added an unrolled one."""
        looping = self.loops[:1] + self.loops[1:][-1:]
        return self.threads * (len(self.code) + (turns - 1) * sum(map(len, looping)))

    def products(self, turns: int = 1) -> tuple[str, int]:
        """The kind of a program's products for the matrix units, and their multiplications plus additions."""
        dots = re.findall(r"tt\.dot .*: tensor<(\d+)x(\d+)x(\w+)> \* tensor<\d+x(\d+)x", self.kernel.asm["ttir"])
        flops = sum(2 * int(high) * int(long) * int(wide) for high, long, _, wide in dots)
        return "tf32" if any(dot[2] == "f32" for dot in dots) else "16 bits", turns * flops

    @property
    def spilled_bytes(self) -> int:
        return int(re.findall(r"STACK:(\d+)", self._dumped("-res-usage"))[0])

    def _dumped(self, option: str) -> str:
        with tempfile.TemporaryDirectory() as scratch:
            (file := Path(scratch, "kernel.cubin")).write_bytes(self.kernel.asm["cubin"])
            return subprocess.check_output(
                [triton.knobs.nvidia.cuobjdump.path, option, file], text=True, stderr=subprocess.DEVNULL
            )


def launches_of(work: Callable[[], object]) -> list[tuple[Launch, tuple[Tensor, ...]]]:
    """Those that the work makes, with their tensors. None is run."""
    found: list[tuple[Launch, tuple[Tensor, ...]]] = []
    with mock.patch.object(Launch, "__call__", lambda launch, *tensors: found.append((launch, tensors))):
        work()
    return found


def named_settings(launch: Launch) -> dict[str, Any]:
    return dict(zip(launch.kernel.arg_names[::-1], launch.settings[::-1], strict=False))
