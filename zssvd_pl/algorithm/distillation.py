"""Distillation: training the factors against the dense model's token distribution."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.correction import Correction
from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.whitening import Metric
from zssvd_pl.errors import require
from zssvd_pl.portable.layouts_zssvd import MATRICES, Layout, Parts

MOMENTUM, MEMORY = 0.8, 0.99
_TINY = 1e-30


@dataclass
class Distillation(Correction):
    """Each iteration is one pass of training over all calibration windows, with its own warm-up and linear decay.

    An iteration that raises the held-back perplexity is undone, and the later ones take a quarter of the rate.

    Args:
        rate: The peak step, as a share of each factor's root mean square.
        decay: Each iteration's rate as a share of the one before.
        label_weight: The share of the given text's next token in the target; the rest is the dense model's prediction.
        windows_per_step: Windows in one optimizer step, over all devices. null is one batch on each device.
    """

    rate: float = 1.5e-3
    decay: float = 0.7
    label_weight: float = 0.2
    windows_per_step: int | None = None
    needs_teacher = True
    undoes_setbacks = True

    def __post_init__(self) -> None:
        require(self.rate > 0, f"correction.rate must be positive; got {self.rate}.")
        require(0 < self.decay <= 1, f"correction.decay must be above 0 and at most 1; got {self.decay}.")
        require(0 <= self.label_weight <= 1, f"correction.label_weight must be from 0 to 1; got {self.label_weight}.")
        step = self.windows_per_step
        require(step is None or step >= 1, f"correction.windows_per_step must be at least 1; got {step}.")

    def trainee(self, layout: Layout) -> "Trainee | None":
        """How a layer of this layout is trained; None if it is not."""
        return FactorTrainee(layout) if layout.rank else None

    def state_bytes(self, numbers: int) -> tuple[int, int]:
        """For layers of so many numbers: the bytes that every rank computes with, and those that only owners hold."""
        return 2 * numbers, 2 * numbers

    def rate_at(self, step: int, steps: int, epoch: int, setbacks: int) -> float:
        """The rate at `step`, counted from 1, of an iteration with `steps` steps."""
        warm_up = math.ceil(steps / 16)
        shape = min(step / warm_up, (steps + 1 - step) / (steps + 1 - warm_up))
        return self.rate * self.decay**epoch * 0.25**setbacks * shape


class Trainee(ABC):
    """One layer in training. It has no tensors of its own, so that its state can rest on the device or off it.

    The state's entries named in `shown` are the float16 matrices that the layer computes with meanwhile.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.shown = layout, MATRICES[: len(layout.matrix_shapes())]

    @abstractmethod
    def start(self, parts: Parts, original: Tensor, metric: Metric) -> Parts:
        """The state, from the stored tensors."""

    @abstractmethod
    def step(self, state: Parts, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        """Take step `number`, counted from 1, in place. There is a gradient for each shown matrix, which is used up."""

    @abstractmethod
    def finish(self, state: Parts, dtype: torch.dtype) -> Parts:
        """The tensors to store."""


class FactorTrainee(Trainee):
    """Both factors, in four bytes for each number.

    Steps are scaled by a second moment that is kept only for rows and columns (Adafactor; Shazeer and Stern). They
    then wait in a bfloat16 `pending`, a fifth of which reaches the float16 value at each step. That is momentum, and
    as only what the value really took is subtracted, it also makes up for the value's rounding.
    """

    def start(self, parts: Parts, original: Tensor, metric: Metric) -> Parts:
        left, right = truncate(self.layout.product(parts), metric, self.layout.rank).balanced()
        state = {}
        for name, exact in zip(self.shown, (right, left), strict=True):
            state[name] = exact.half().contiguous()
            state[f"{name} pending"] = (exact - state[name]).bfloat16().contiguous()
            state[f"{name} unit"] = exact.square().mean().sqrt()
            state[f"{name} rows"], state[f"{name} columns"] = map(exact.new_zeros, exact.shape)
        return state

    def step(self, state: Parts, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        for name, gradient in zip(self.shown, gradients, strict=True):
            value, pending = state[name], state[f"{name} pending"]
            direction = factored_direction(gradient, state[f"{name} rows"], state[f"{name} columns"], number)
            waiting = direction.mul_(state[f"{name} unit"] * -rate).add_(pending)
            before = value.float()
            value.copy_(before.add(waiting, alpha=1 - MOMENTUM))
            pending.copy_(waiting.add_(before.sub_(value)))

    def finish(self, state: Parts, dtype: torch.dtype) -> Parts:
        return self.layout.encode([state[name].float() + state[f"{name} pending"] for name in self.shown], dtype)


def factored_direction(gradient: Tensor, rows: Tensor, columns: Tensor, number: int) -> Tensor:
    """Divide the gradient, in place, by the root of its running mean square, taken as rows columns' / mean(rows)."""
    squares, weight = gradient.square(), (1 - MEMORY) / (1 - MEMORY**number)
    rows.lerp_(squares.mean(1), weight)
    columns.lerp_(squares.mean(0), weight)
    across = (columns / columns.mean().clamp_min(_TINY)).clamp_min(_TINY).rsqrt()
    return gradient.mul_(rows.clamp_min(_TINY).rsqrt()[:, None]).mul_(across)
