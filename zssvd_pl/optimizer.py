"""What Lightning steps."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.compression.corrections.base import Corrector
from zssvd_pl.runtime.batches import Batch


class CorrectionOptimizer(torch.optim.Optimizer):
    """`anchor` is a placeholder: the weights belong to their owning processes, not to autograd. The correction's
    `rate` is only shown."""

    def __init__(self, anchor: Tensor, corrector: Corrector, device: torch.device, rate: float) -> None:
        super().__init__([anchor], {"lr": rate})
        self.corrector, self.batches, self._device = corrector, list[Batch](), device

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if closure is not None:
            closure()
        batches, self.batches = self.batches, []
        # Lightning steps in its precision context; the model enters that for its own passes only.
        with torch.no_grad(), torch.autocast(self._device.type, enabled=False):
            self.corrector.step(batches)
