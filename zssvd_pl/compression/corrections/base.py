"""What Lightning steps: a correction, applied to a run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.state.record import Record
from zssvd_pl.model.passes.head import Head
from zssvd_pl.runtime.batches import Batch


class Corrector(torch.optim.Optimizer):
    """An epoch is `begin`, and then its `batches`, each of which is added, with a `step` where one says so.

    A step takes the gradient over the batches that were added, a group of blocks at a time, and changes each group as
    soon as the backward pass has left it. An epoch starts from the stored weights and ends in them, so a checkpoint
    needs no optimizer state. `anchor` is a placeholder: the weights belong to their owning processes, not to autograd.
    """

    def __init__(self, anchor: Tensor, calibration: Calibration, record: Record) -> None:
        super().__init__([anchor], {})
        self.calibration, self.record, self.plan, self.weights = (
            calibration,
            record,
            calibration.plan,
            calibration.weights,
        )
        self._added: list[Batch] = []

    def batches(self) -> list[Batch]:
        """Those of the coming epoch."""
        raise NotImplementedError

    def begin(self) -> None:
        raise NotImplementedError

    def correct(self, batches: list[Batch]) -> None:
        raise NotImplementedError

    def collect_teacher(self) -> None:
        """For this epoch's batches, and after a resume without the saved statistics those too."""
        self.calibration.collect(teacher=True)
        self.calibration.collect_teacher(self.batches())

    def follow_teacher(self, batch: Batch, ids: Tensor, hidden: Tensor, label_weight: float = 0.0) -> None:
        """Send back the gradient of the KL from the dense model, with a share of the given text's next token."""
        head, calibration = Head(self.weights.model), self.calibration
        if not batch.indices:
            head.backward(hidden, ids, weight=0.0)
            return
        # A generated token is a sample of the teacher's distribution, so as a label it would add only noise.
        shares = label_weight * torch.stack([calibration.corpus.is_given[index] for index in batch.indices])
        head.backward(hidden, ids, teacher=calibration.teacher(batch), label_weight=shares)

    def add(self, batch: Batch) -> None:
        self._added.append(batch)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if closure is not None:
            closure()
        batches, self._added = self._added, []
        # Lightning steps in its precision context; the model enters that for its own passes only.
        with torch.no_grad(), torch.autocast(self.weights.processes.device.type, enabled=False):
            self.correct(batches)
