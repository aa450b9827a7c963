"""How a run is set up, beside its method: the work to do, and the machine's resources for it."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import torch

from zssvd_pl.runtime.devices import HOST, free_memory
from zssvd_pl.runtime.processes import Processes

_SHARE_OF_UNIFIED = 0.75


@dataclass(frozen=True)
class Workload:
    """What a trainer and its data ask for.

    Attributes:
        dtype: That of the passes.
        local_processes: How many processes share this node.
        held_back_windows: Of the given text, and as many again of any that is generated.
    """

    seq_len: int
    windows: int
    generated_windows: int
    batch_size: int
    iterations: int
    dtype: torch.dtype
    precision: str
    processes: Processes
    local_processes: int
    held_back_windows: int = 0

    @property
    def nodes(self) -> int:
        return max(1, self.processes.count // self.local_processes)

    def windows_holding(self, tokens: float) -> int:
        """How many hold so many tokens, or else all."""
        return math.ceil(min(self.windows + self.generated_windows, tokens / self.seq_len))


@dataclass(frozen=True)
class Resources:
    """The settings that change where things are kept, and never the result. None is no bound."""

    memory_limit: int | None
    device_memory: int | None
    host_memory: int | None
    activation_checkpointing: bool
    statistics_dir: Path | None
    statistics_limit: int

    def on_this_machine(self, work: Workload) -> Self:
        """With what is free now in place of the memory that was not given."""
        host, kind = self.host_memory or free_memory(HOST, 1), work.processes.device.type
        device = host // work.local_processes if kind == "cpu" else free_memory(work.processes.device, 1)
        if kind == "mps":  # the two are one memory
            device = self.device_memory or min(device, int(_SHARE_OF_UNIFIED * host))
            host = max(1, host - device)
        return replace(self, device_memory=self.device_memory or device, host_memory=host)

    def for_whole_model(self, weights: int) -> int | None:
        """All that a device may hold, with `weights` of so many bytes."""
        bounds = self.device_memory, None if self.memory_limit is None else weights + self.memory_limit
        return min((bound for bound in bounds if bound is not None), default=None)

    def describe(self) -> dict[str, Any]:
        """As the module's arguments."""
        folder = self.statistics_dir
        return vars(self) | {"statistics_dir": folder and str(folder), "save_statistics": folder is not None}
