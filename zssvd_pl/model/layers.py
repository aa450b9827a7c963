"""The layer that stands in for each target during a run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from zssvd_pl.model.modeling_zssvd import matrices
from zssvd_pl.model.structure import Target
from zssvd_pl.runtime.ranks import Shared

GradientObserver = Callable[[list[Tensor], list[Tensor]], None]


class WorkingLinear(nn.Module):
    """Computes with the dense weight or with its compressed parts, and shows observers what passes through.

    The strategy wraps this layer once. Truncation only changes `parts`, so DDP and FSDP never meet a new module
    or a new shape. No weight takes part in autograd: observers build the gradients that they want, in float32.

    Attributes:
        on_input: Called with the input.
        on_gradient: Called in the backward pass with the input of each matrix and the gradient at its output.
    """

    def __init__(self, target: Target, dense: Any) -> None:
        super().__init__()
        self.target = target
        self.weight, self.bias = dense.weight, dense.bias
        self.parts: Shared | None = None
        self.on_input: Callable[[Tensor], None] | None = None
        self.on_gradient: GradientObserver | None = None

    def matrices(self, dtype: torch.dtype) -> list[Tensor]:
        if self.parts is not None:
            return matrices(self.parts.get(), dtype)
        weight = self.weight.to(dtype)
        return [weight.T if self.target.transposed else weight]

    def forward(self, x: Tensor) -> Tensor:
        if torch.is_autocast_enabled(x.device.type):
            x = x.to(torch.get_autocast_dtype(x.device.type))
        if self.on_input is not None:
            self.on_input(x.detach())
        # The backward pass reaches as far as the first observed layer, and no further.
        y = _Chain.apply(x, self, torch.empty(0, requires_grad=self.on_gradient is not None))
        return y if self.bias is None else y + self.bias.to(y.dtype)


class _Chain(torch.autograd.Function):
    """Applies a layer's matrices. They are fetched again for the backward pass, so no unpacked copy is held."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, layer: WorkingLinear, _: Tensor) -> Tensor:
        inputs = []
        for matrix in layer.matrices(x.dtype):
            inputs.append(x)
            x = linear(x, matrix)
        ctx.layer = layer
        ctx.save_for_backward(*(inputs if layer.on_gradient else ()))
        return x

    @staticmethod
    def backward(ctx: Any, *outputs: Tensor) -> tuple[Tensor | None, None, None]:
        layer, inputs, gradients = ctx.layer, list(ctx.saved_tensors), list(outputs)
        first, *others = layer.matrices(gradients[0].dtype)
        for matrix in reversed(others):
            gradients.insert(0, gradients[0] @ matrix)
        if layer.on_gradient is not None:
            layer.on_gradient(inputs, gradients)
        return gradients[0] @ first if ctx.needs_input_grad[0] else None, None, None
