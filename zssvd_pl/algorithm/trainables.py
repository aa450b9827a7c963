"""How each kind of layer takes a step of distillation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.portable.codec_packing_zssvd import Rounded, grouped
from zssvd_pl.portable.layout_affine_zssvd import AffineLayout
from zssvd_pl.portable.layout_exl3_zssvd import EXL3Layout
from zssvd_pl.portable.layout_ggml_zssvd import GGMLLayout, column_places
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.portable.layout_pruned_zssvd import PrunedLayout
from zssvd_pl.portable.layout_rows_zssvd import RowLayout, ScaledScheme
from zssvd_pl.portable.layout_trellis_zssvd import TrellisLayout
from zssvd_pl.portable.layout_zssvd import MATRICES, Layout, Tensors

MOMENTUM, MEMORY = 0.8, 0.99
_TINY = 1e-30
_REFRESH = 16  # steps between two unpackings; scaling the shown matrix is cheaper, but its roundings add up
_SCALE_STEPS = 10  # a scale's step at rate 1, in units of its layer's relative error
_NORM_STEPS = 0.5
_SIDES = ("input", "output")


class Trainable(ABC):
    """One layer in training. It has no tensors of its own, so that its state can rest on the device or off it.

    The state's entries named in `shown` are the float16 matrices that the layer computes with meanwhile.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.shown = layout, MATRICES[: len(layout.matrix_shapes())]

    @abstractmethod
    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        """The state, from the stored tensors. The Hessians are costly, so they are made only if asked for."""

    @abstractmethod
    def step(self, state: Tensors, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        """Take step `number`, counted from 1, in place. There is a gradient for each shown matrix, which is used up."""

    @abstractmethod
    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        """The tensors to store."""

    def input_slope(self, state: Tensors, gradients: Sequence[Tensor]) -> Tensor | None:
        """Its part of the gradient of whatever it shares with the layers that read the same input."""
        return None

    def step_input(self, state: Tensors, slope: Tensor, rate: float, number: int) -> None:  # noqa: B027
        """After `step`, with the sum of those parts."""


class TrainableFactors(Trainable):
    """Both factors, in four bytes for each number.

    Steps are scaled by a second moment that is kept only for rows and columns (Adafactor; Shazeer and Stern). They
    then wait in a bfloat16 `pending`, a fifth of which reaches the float16 value at each step. That is momentum, and
    as only what the value really took is subtracted, it also makes up for the value's rounding.
    """

    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        left, right = truncate(self.layout.product(tensors), hessians(), self.layout.rank).balanced()
        state = Tensors()
        for name, exact in zip(self.shown, (right, left), strict=True):
            state |= _matrix_state(name, exact)
        return state

    def step(self, state: Tensors, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        for name, gradient in zip(self.shown, gradients, strict=True):
            _matrix_step(state, name, state[name], gradient, rate, number)

    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        return self.layout.encode([state[name].float() + state[f"{name} pending"] for name in self.shown], dtype)


class TrainableMatrix(Trainable):
    """What is kept of a pruned matrix, as each of `TrainableFactors`. It is shown at its full size."""

    layout: PrunedLayout

    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        matrix = self.layout.product(tensors)
        state = _matrix_state("weight", self.layout.compact(matrix, tensors))
        return tensors | state | {"weight": matrix.half()}

    def step(self, state: Tensors, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        value, gradient = (self.layout.compact(matrix, state) for matrix in (state["weight"], gradients[0]))
        _matrix_step(state, "weight", value, gradient, rate, number)
        if not self.layout.is_whole:
            state["weight"].index_copy_(self.layout.axis, state["kept"].long(), value)

    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        exact = self.layout.compact(state["weight"], state).float() + state["weight pending"]
        shapes = self.layout.shapes()
        return {name: state[name] for name in shapes} | {"weight": exact.to(dtype).view(shapes["weight"][0])}


def _matrix_state(name: str, exact: Tensor) -> Tensors:
    state = {name: exact.half().contiguous(), f"{name} unit": exact.square().mean().sqrt()}
    state[f"{name} pending"] = (exact - state[name]).bfloat16().contiguous()
    state[f"{name} rows"], state[f"{name} columns"] = map(exact.new_zeros, exact.shape)
    return state


def _matrix_step(state: Tensors, name: str, value: Tensor, gradient: Tensor, rate: float, number: int) -> None:
    pending = state[f"{name} pending"]
    direction = factored_direction(gradient, state[f"{name} rows"], state[f"{name} columns"], number)
    waiting = direction.mul_(state[f"{name} unit"] * -rate).add_(pending)
    before = value.float()
    value.copy_(before.add(waiting, alpha=1 - MOMENTUM))
    pending.copy_(waiting.add_(before.sub_(value)))


class _TrainableGroups(Trainable):
    """The logarithm of a factor on each group of a row, by Adam. The codes stay.

    Steps are in proportion to how far the layer is from its original, so one rate suits every width and rank: what is
    a useful step at 2 bits would be mere noise at 4.
    """

    @property
    @abstractmethod
    def group(self) -> int: ...

    @abstractmethod
    def _matrix(self, state: Tensors, name: str) -> Tensor:
        """From the stored tensors and the logarithms."""

    def _places(self, device: torch.device) -> Tensor | None:
        """The columns in the order of the groups, unless that is their own."""
        return None

    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        state = _stored_state(self.layout, tensors, original)
        for name, (rows, columns) in zip(self.shown, self.layout.matrix_shapes(), strict=True):
            state |= _adam_state(name, original.new_empty(rows, -(-columns // self.group)))
            state[name] = self._matrix(state, name).half().contiguous()
        return state

    def step(self, state: Tensors, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        for name, gradient in zip(self.shown, gradients, strict=True):
            products, places = gradient.mul_(state[name]), self._places(gradient.device)
            slope = grouped(products if places is None else products[:, places], self.group).sum(-1)
            change = _adam_step(state, name, slope, state["unit"] * -rate, number)
            if number % _REFRESH and state[name].shape[1] % self.group == 0 and places is None:
                grouped(state[name], self.group).mul_(change.exp_()[..., None])
            else:
                state[name].copy_(self._matrix(state, name))


class TrainableScales(_TrainableGroups):
    layout: PackedLayout

    @property
    def group(self) -> int:
        return int(self.layout.group)

    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        return self.layout.encode_rounded([self._rounded(state, name) for name in self.shown])

    def _matrix(self, state: Tensors, name: str) -> Tensor:
        return self._rounded(state, name).matrix()

    def _rounded(self, state: Tensors, name: str) -> Rounded:
        stored = self.layout.rounded(_stored(self.layout, state), name)
        return stored._replace(scale=stored.scale * state[f"{name} log"].exp())


class _InputScales(Trainable):
    """Trains the column scales too. In the runtime's file they are the norm's weights."""

    layout: RowLayout

    def input_slope(self, state: Tensors, gradients: Sequence[Tensor]) -> Tensor | None:
        return (gradients[0] * state["weight"]).sum(0) if "input log" in state else None

    def step_input(self, state: Tensors, slope: Tensor, rate: float, number: int) -> None:
        if "input log" in state:
            state["weight"].mul_(_adam_step(state, "input", slope, -rate * _NORM_STEPS, number).exp_())

    def _input_state(self, tensors: Tensors) -> Tensors:
        scales = self.layout.column_scales(tensors)
        return {} if scales is None else _adam_state("input", scales)

    def _with_inputs(self, state: Tensors) -> Tensors:
        """The stored tensors, with those scales as they are now."""
        tensors = _stored(self.layout, state)
        if "input log" in state and (scales := self.layout.column_scales(tensors)) is not None:
            tensors["input_scale"] = (scales * state["input log"].exp()).view(torch.uint8)
        return tensors


class TrainableBlocks(_InputScales, _TrainableGroups):
    """The float16 scales of llama.cpp's blocks."""

    layout: GGMLLayout

    @property
    def group(self) -> int:
        return self.layout.kind.block

    def _places(self, device: torch.device) -> Tensor | None:
        order = self.layout.scheme.column_order
        return column_places(order, self.layout.columns, device) if order else None

    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        return super().start(tensors, original, hessians) | self._input_state(tensors)

    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        tensors = self._with_inputs(state)
        return tensors | {"weight": self.layout.kind.rescaled(tensors["weight"], state["weight log"].exp()[..., None])}

    def _matrix(self, state: Tensors, name: str) -> Tensor:
        return self.layout.product(self.finish(state, torch.float32))


class TrainableColumns(_InputScales):
    """Only the column scales that the readers of a norm share. A layer's own must stay powers of two."""

    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        shared = cast(ScaledScheme, self.layout.scheme).column_scales == "shared"
        state = _stored_state(self.layout, tensors, original) | (self._input_state(tensors) if shared else {})
        return state | {"weight": self.layout.product(tensors).half()}

    def step(self, state: Tensors, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        state["weight"].copy_(self.layout.product(self.finish(state, torch.float32)))

    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        return self._with_inputs(state)


class TrainableAffine(TrainableColumns):
    """And of each group the logarithm of a factor about its grid's middle, and a shift in quarters of its grid."""

    layout: AffineLayout

    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        groups = tensors["weight_scale"].float()
        return super().start(tensors, original, hessians) | _adam_state("factor", groups) | _adam_state("shift", groups)

    def step(self, state: Tensors, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        tensors, middle = self._with_inputs(state), (2**self.layout.bits - 1) / 2
        columns = self.layout.column_scales(tensors)
        groups = grouped(gradients[0] if columns is None else gradients[0].mul_(columns), self.layout.scheme.group)
        total = groups.sum(-1)
        slopes = {"shift": total, "factor": groups.mul_(self.layout.codes(tensors)).sum(-1) - middle * total}
        for name, slope in slopes.items():  # Adam needs them only up to a positive factor
            _adam_step(state, name, slope, state["unit"] * -rate, number)
        super().step(state, gradients, rate, number)

    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        tensors, middle = self._with_inputs(state), (2**self.layout.bits - 1) / 2
        old = tensors["weight_scale"].float()
        scale = (old * state["factor log"].exp()).to(dtype)
        offset = tensors["weight_offset"] + middle * (old - scale + old * state["shift log"] / 2)
        return tensors | {"weight_scale": scale, "weight_offset": offset.to(dtype)}


class TrainableSides(Trainable):
    """The logarithms of a trellis layer's input and output scales, by Adam. The codes stay."""

    layout: TrellisLayout | EXL3Layout

    def start(self, tensors: Tensors, original: Tensor, hessians: Callable[[], Hessians]) -> Tensors:
        state = _stored_state(self.layout, tensors, original)
        for side in _SIDES:
            state |= _adam_state(side, self.layout.scales(tensors, side))
        return state | self._shown(tensors)

    def step(self, state: Tensors, gradients: Sequence[Tensor], rate: float, number: int) -> None:
        products = [gradient.mul_(state[name]) for name, gradient in zip(self.shown, gradients, strict=True)]
        size, slopes = state["unit"] * -rate, (products[0].sum(0), products[-1].sum(1))
        across, down = (_adam_step(state, *side, size, number).exp_() for side in zip(_SIDES, slopes, strict=True))
        if number % _REFRESH:
            state[self.shown[0]].mul_(across)
            state[self.shown[-1]].mul_(down[:, None])
        else:
            for name, matrix in self._shown(self.finish(state, torch.float32)).items():
                state[name].copy_(matrix)

    def finish(self, state: Tensors, dtype: torch.dtype) -> Tensors:
        tensors = _stored(self.layout, state)
        for side in _SIDES:
            tensors |= self.layout.stored_scales(side, self.layout.scales(tensors, side) * state[f"{side} log"].exp())
        return tensors

    def _shown(self, tensors: Tensors) -> Tensors:
        return dict(zip(self.shown, self.layout.matrices(tensors, torch.float16), strict=True))


def _stored_state(layout: Layout, tensors: Tensors, original: Tensor) -> Tensors:
    """The stored tensors, and the unit of the steps."""
    error = (layout.product(tensors) - original).norm() / original.norm().clamp_min(_TINY)
    return {f"stored {key}": tensor for key, tensor in tensors.items()} | {"unit": _SCALE_STEPS * error.clamp_max(1)}


def _stored(layout: Layout, state: Tensors) -> Tensors:
    return {key: state[f"stored {key}"] for key in layout.shapes()}


def _adam_state(name: str, like: Tensor) -> Tensors:
    return {f"{name} {kind}": torch.zeros_like(like) for kind in ("log", "mean", "square")}


def _adam_step(state: Tensors, name: str, slope: Tensor, size: Tensor | float, number: int) -> Tensor:
    """Move a logarithm, and give the change."""
    mean = state[f"{name} mean"].lerp_(slope, (1 - MOMENTUM) / (1 - MOMENTUM**number))
    square = state[f"{name} square"].lerp_(slope.square(), (1 - MEMORY) / (1 - MEMORY**number))
    change = mean * square.clamp_min(_TINY).rsqrt() * size
    state[f"{name} log"].add_(change)
    return change


def factored_direction(gradient: Tensor, rows: Tensor, columns: Tensor, number: int) -> Tensor:
    """Divide the gradient, in place, by the root of its running mean square, taken as rows columns' / mean(rows)."""
    squares, weight = gradient.square(), (1 - MEMORY) / (1 - MEMORY**number)
    rows.lerp_(squares.mean(1), weight)
    columns.lerp_(squares.mean(0), weight)
    across = (columns / columns.mean().clamp_min(_TINY)).clamp_min(_TINY).rsqrt()
    return gradient.mul_(rows.clamp_min(_TINY).rsqrt()[:, None]).mul_(across)
