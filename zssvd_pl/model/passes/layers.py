"""The layer that stands in for each target during a run."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import Addition, Layout, Rounding, Tensors
from zssvd_pl.runtime.devices import moved

InputObserver = Callable[[Tensor, Tensor], None]
GradientObserver = Callable[[list[Tensor], list[Tensor]], None]


@dataclass
class Value:
    """What a layer computes with in place of its dense weight.

    Attributes:
        tensors: The layout's tensors, as far as this process holds them.
        fetch: Turns those into all of them; collective in a sharded run.
    """

    layout: Layout
    tensors: Tensors
    fetch: Callable[[Tensors], Tensors] = dict


class WorkingLinear(nn.Module):
    """Computes with the dense weight or with a compressed value, and shows observers what passes through.

    The strategy wraps this layer once. Truncation only changes `value`, so DDP and FSDP never meet a new module
    or a new shape. No weight takes part in autograd: observers build the gradients that they want, in float32.

    Attributes:
        resident: What the layer computes with follows `.to()`. Otherwise it is onloaded from the host for each use.
        dense: Compute with the dense weight, even if there is a value.
        on_input: Called with the input, and the output before its bias.
        on_gradient: Called in the backward pass with the input of each matrix and the gradient at its output.
    """

    def __init__(self, target: Target, dense: Any, resident: bool) -> None:
        super().__init__()
        self.target, self.resident, self.dense, self.sharded = target, resident, False, False
        self.weight, self.bias = dense.weight, dense.bias
        self.value: Value | None = None
        self.on_input: InputObserver | None = None
        self.on_gradient: GradientObserver | None = None
        self._on_host = dense.weight.detach()
        self._onloaded: dict[bool, list[Tensor]] = {}  # by whether they are the dense one
        self._rounding: Rounding | None = None
        self._addition: Addition | None = None

    def hold(self, value: Value | None, device: torch.device) -> None:
        """Take a new value, or with None go back to the dense weight, which is on the device only while in use."""
        self.value = value
        if not self.sharded:
            place = device if value is None and self.resident else self._on_host.device
            if self.weight.device != place:
                self.weight = nn.Parameter(moved(self._on_host, place), requires_grad=False)

    def matrices(self, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
        """Plain matrices on the device, in the order in which they are applied."""
        if self._is_dense in self._onloaded:
            return [matrix.to(dtype) for matrix in self._onloaded[self._is_dense]]
        if self.value is not None and not self.dense:
            tensors = self.value.fetch(self.value.tensors)
            tensors = {name: moved(tensor, device) for name, tensor in tensors.items()}
            self._rounding = self.value.layout.input_rounding(tensors)
            self._addition = self.value.layout.addition(tensors)
            return self.value.layout.matrices(tensors, dtype)
        weight = moved(self.weight, device).to(dtype)
        return [weight.T if self.target.transposed else weight]

    def rounded(self, x: Tensor) -> Tensor:
        """Inputs as the `matrices` that it has last given are to get them."""
        return x if self._is_dense or self._rounding is None else self._rounding(x)

    @property
    def _is_dense(self) -> bool:
        return self.dense or self.value is None

    @property
    def is_removed(self) -> bool:
        """Nothing is left of what it computes with now."""
        return not self.dense and self.value is not None and getattr(self.value.layout.scheme, "width", None) == 0

    @contextmanager
    def onloaded(self, dtype: torch.dtype, device: torch.device) -> Iterator[None]:
        """Fetch and unpack once, for many uses, what it computes with now."""
        dense = self._is_dense
        if dense in self._onloaded or (self.sharded and dense):  # FSDP fetches those
            yield
            return
        self._onloaded[dense] = self.matrices(dtype, device)
        try:
            yield
        finally:
            del self._onloaded[dense]

    def onload_bytes(self, dtype: torch.dtype, device: torch.device) -> int:
        """The memory that onloading adds."""
        if self.value is None or self.dense:
            ready = self.sharded or (self.weight.dtype, self.weight.device) == (dtype, device)
            return 0 if ready else self.target.rows * self.target.columns * dtype.itemsize
        shapes = self.value.layout.matrix_shapes()
        held = [(tensor.shape, tensor.dtype, tensor.device) for tensor in self.value.tensors.values()]
        return sum(math.prod(shape) * dtype.itemsize for shape in shapes if (shape, dtype, device) not in held)

    def forward(self, x: Tensor) -> Tensor:
        if torch.is_autocast_enabled(x.device.type):
            x = x.to(torch.get_autocast_dtype(x.device.type))
        # The backward pass reaches as far as the first observed layer, and no further.
        y = _Chain.apply(x, self, x.new_empty(0).requires_grad_(self.on_gradient is not None))
        if self.on_input is not None:
            self.on_input(x.detach(), y.detach())
        if self._addition is not None and not self._is_dense:
            y = self._addition(y)
        return y if self.bias is None else y + self.bias.to(y.dtype)

    def follow(self, device: torch.device) -> None:
        """Move with the model."""
        self.hold(self.value, device)
        if self.value is not None and self.resident:
            self.value.tensors = {name: moved(tensor, device) for name, tensor in self.value.tensors.items()}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `.to()` calls. It gets only the bias: the matrix never changes its dtype, and moves by `follow`."""
        if self.bias is not None:
            self.bias = nn.Parameter(fn(self.bias.detach()), requires_grad=False)
        return self


class _Chain(torch.autograd.Function):
    """Applies a layer's matrices. They are fetched again for the backward pass, so autograd holds no copy."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, layer: WorkingLinear, _: Tensor) -> Tensor:
        inputs, matrices = [], layer.matrices(x.dtype, x.device)
        x = layer.rounded(x)
        for matrix in matrices:
            inputs.append(x)
            x = linear(x, matrix)
        ctx.layer = layer
        ctx.save_for_backward(*(inputs if layer.on_gradient else ()))
        return x

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor | None, None, None]:
        layer, inputs, gradients = ctx.layer, list(ctx.saved_tensors), list(outputs)
        first, *others = layer.matrices(gradients[0].dtype, gradients[0].device)
        for matrix in reversed(others):
            gradients.insert(0, gradients[0] @ matrix)
        if layer.on_gradient is not None:
            layer.on_gradient(inputs, gradients)
        return gradients[0] @ first if ctx.needs_input_grad[0] else None, None, None
