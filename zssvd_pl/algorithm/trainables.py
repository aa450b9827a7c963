"""How each kind of layer takes a step of distillation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.hessians import Metric
from zssvd_pl.portable.layouts_zssvd import MATRICES, Layout, Parts
from zssvd_pl.portable.packed_zssvd import PackedLayout
from zssvd_pl.portable.packing_zssvd import Rounded, grouped

MOMENTUM, MEMORY = 0.8, 0.99
_TINY = 1e-30
_REFRESH = 16  # steps between two unpackings; scaling the shown matrix is cheaper, but its roundings add up
_SCALE_STEPS = 10  # a scale's step at rate 1, in units of its layer's relative error


class Trainable(ABC):
    """One layer in training. It has no tensors of its own, so that its state can rest on the device or off it.

    The state's entries named in `shown` are the float16 matrices that the layer computes with meanwhile.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.shown = layout, MATRICES[: len(layout.matrix_shapes())]

    @abstractmethod
    def start(self, parts: Parts, original: Tensor, metric: Callable[[], Metric]) -> Parts:
        """The state, from the stored tensors. The metric is costly, so it is made only if it is asked for."""

    @abstractmethod
    def step(self, state: Parts, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        """Take step `number`, counted from 1, in place. There is a gradient for each shown matrix, which is used up."""

    @abstractmethod
    def finish(self, state: Parts, dtype: torch.dtype) -> Parts:
        """The tensors to store."""


class TrainableFactors(Trainable):
    """Both factors, in four bytes for each number.

    Steps are scaled by a second moment that is kept only for rows and columns (Adafactor; Shazeer and Stern). They
    then wait in a bfloat16 `pending`, a fifth of which reaches the float16 value at each step. That is momentum, and
    as only what the value really took is subtracted, it also makes up for the value's rounding.
    """

    def start(self, parts: Parts, original: Tensor, metric: Callable[[], Metric]) -> Parts:
        left, right = truncate(self.layout.product(parts), metric(), self.layout.rank).balanced()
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


class TrainableScales(Trainable):
    """The logarithm of each group's scale, by Adam. The codes stay.

    Steps are in proportion to how far the layer is from its original, so one rate suits every width and rank: what is
    a useful step at 2 bits would be mere noise at 4.
    """

    layout: PackedLayout

    def start(self, parts: Parts, original: Tensor, metric: Callable[[], Metric]) -> Parts:
        error = (self.layout.product(parts) - original).norm() / original.norm().clamp_min(_TINY)
        state = {f"stored {key}": part for key, part in parts.items()} | {"unit": _SCALE_STEPS * error.clamp_max(1)}
        for name in self.shown:
            for kind in ("log", "mean", "square"):
                state[f"{name} {kind}"] = torch.zeros_like(parts[f"{name}_scale"], dtype=torch.float32)
            state[name] = self._rounded(state, name).matrix().half().contiguous()
        return state

    def step(self, state: Parts, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        for name, gradient in zip(self.shown, gradients, strict=True):
            slope = grouped(gradient.mul_(state[name]), self.layout.group).sum(-1)
            mean = state[f"{name} mean"].lerp_(slope, (1 - MOMENTUM) / (1 - MOMENTUM**number))
            square = state[f"{name} square"].lerp_(slope.square(), (1 - MEMORY) / (1 - MEMORY**number))
            change = mean * square.clamp_min(_TINY).rsqrt() * (state["unit"] * -rate)
            state[f"{name} log"].add_(change)
            if number % _REFRESH and state[name].shape[1] % self.layout.group == 0:
                grouped(state[name], self.layout.group).mul_(change.exp_()[..., None])
            else:
                state[name].copy_(self._rounded(state, name).matrix())

    def finish(self, state: Parts, dtype: torch.dtype) -> Parts:
        return self.layout.encode_rounded([self._rounded(state, name) for name in self.shown])

    def _rounded(self, state: Parts, name: str) -> Rounded:
        stored = self.layout.rounded({key: state[f"stored {key}"] for key in self.layout.shapes()}, name)
        return stored._replace(scale=stored.scale * state[f"{name} log"].exp())


def factored_direction(gradient: Tensor, rows: Tensor, columns: Tensor, number: int) -> Tensor:
    """Divide the gradient, in place, by the root of its running mean square, taken as rows columns' / mean(rows)."""
    squares, weight = gradient.square(), (1 - MEMORY) / (1 - MEMORY**number)
    rows.lerp_(squares.mean(1), weight)
    columns.lerp_(squares.mean(0), weight)
    across = (columns / columns.mean().clamp_min(_TINY)).clamp_min(_TINY).rsqrt()
    return gradient.mul_(rows.clamp_min(_TINY).rsqrt()[:, None]).mul_(across)
