"""The factor that keeps float16 gradients far from both underflow and overflow."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.model.passes.runner import BlockRunner, Measurement
from zssvd_pl.model.passes.statistics import next_token_loss
from zssvd_pl.model.passes.working import Observers
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.sums import Slot, Sums


def choose_gradient_scale(runner: BlockRunner, window: Tensor) -> None:
    """In float16, bring the largest gradient on one window near 256. A pass like any other, so it keeps to the plan."""
    model, peaks = runner.model, list[Tensor]()
    if not model.computes_in_float16:
        return

    def note(inputs: Sequence[Tensor], gradients: Sequence[Tensor]) -> None:
        peaks.extend([gradients[-1].abs().max()] if gradients[-1].numel() else [])

    def watch(sums: Sums, batch: Batch) -> Observers:
        return Observers(gradients={name: note for _, name in sums.slots})

    slots = {("peak", name): Slot((1,), 0) for name in model.layers}  # they say where the pass has to go
    measurement = Measurement(slots, watch, partial(next_token_loss, model), backward=True)
    for model.gradient_scale in (1.0, 2.0**-8, 2.0**12):
        peaks.clear()
        list(runner.run(measurement, [Batch(window[None], (0,), 1, True)], "calibration"))
        peak = max(runner.processes.gather(torch.stack(peaks).max().nan_to_num(math.inf, math.inf).item()))
        if 0 < peak < math.inf:
            model.gradient_scale = min(2.0**14, model.gradient_scale * 2.0 ** math.floor(math.log2(256 / peak)))
            return
