"""Experts that are fused into one tensor, as one layer each.

transformers' code for them still runs. Where it reads the fused tensor it finds a `Stack`, which answers the few things
that such code does, taking one expert's matrix and multiplying by it, with a call of that expert's layer.
"""

import functools
import inspect
import itertools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from transformers.integrations.moe import grouped_mm_experts_forward

Multiply = Callable[[int, Tensor, bool], Tensor]  # expert, input, and whether that is x @ M and not x @ M.T


class Stack:
    """Stands for a tensor [experts, a, b], or for one expert's matrix in it, in products and nothing else."""

    def __init__(
        self, like: Tensor, shape: Any, multiply: Multiply, expert: int | None = None, turned: bool = False
    ) -> None:
        self.dtype, self.device, self.shape = like.dtype, like.device, torch.Size(shape)
        self._like, self._multiply, self._expert, self._rotated = like, multiply, expert, turned

    def __getitem__(self, expert: Any) -> "Stack":
        if self._expert is not None:
            raise TypeError("An expert's matrix cannot be indexed.")
        return Stack(self._like, self.shape[1:], self._multiply, int(expert), self._rotated)

    def view(self, *shape: Any) -> "Stack":
        shape = shape[0] if len(shape) == 1 else shape
        if len(shape) != len(self.shape) or any(
            new not in (-1, old) for new, old in zip(shape, self.shape, strict=True)
        ):
            raise TypeError("Experts cannot be given another shape.")
        return self

    def transpose(self, *dims: int) -> "Stack":
        if {dim % len(self.shape) for dim in dims} != {len(self.shape) - 1, len(self.shape) - 2}:
            raise TypeError("Only each expert's own matrix can be transposed.")
        shape = (*self.shape[:-2], self.shape[-1], self.shape[-2])
        return Stack(self._like, shape, self._multiply, self._expert, not self._rotated)

    @property
    def T(self) -> "Stack":
        return self.transpose(-1, -2)

    def times(self, x: Tensor) -> Tensor:
        if self._expert is not None:
            return self._multiply(self._expert, x, not self._rotated)
        outputs = []
        for expert, inputs in enumerate(x):  # every expert gets every token, and zeros for those not routed to it
            routed = inputs.any(-1).nonzero()[:, 0]
            y = self[expert].times(inputs[routed])
            outputs.append(y.new_zeros(len(inputs), y.shape[-1]).index_copy(0, routed, y))
        return torch.stack(outputs)

    def grouped(self, x: Tensor, ends: Tensor) -> Tensor:
        """For tokens that are sorted by their expert. The host waits once, for where each one's end."""
        spans = enumerate(itertools.pairwise([0, *ends.tolist()]))
        return torch.cat([self[expert].times(x[start:end]) for expert, (start, end) in spans if start < end])

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        x, operand, *more = list(args) + list((kwargs or {}).values())
        if function is linear and isinstance(x, Tensor):
            y = operand.transpose(-1, -2).times(x)
            return y + more[0] if more and more[0] is not None else y
        if function.__name__ in ("matmul", "__matmul__", "mm", "bmm") and isinstance(x, Tensor) and not more:
            return operand.times(x)
        if "grouped_mm" in function.__name__:
            return operand.grouped(x, more[0])
        return NotImplemented

    def __rmatmul__(self, x: Tensor) -> Tensor:
        return self.times(x)


class TransposedLinear(nn.Module):
    """y = x @ weight, for a slice that is stored that way round."""

    def __init__(self, weight: nn.Parameter) -> None:
        super().__init__()
        self.weight, self.bias = weight, None

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.weight


class _Slices(nn.ModuleList):
    """PEFT finds layers by the last part of their names, and for an expert's number it would take whole blocks."""

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        for name, module in super().named_modules(*args, **kwargs):
            yield _SliceName(name) if name[-1:].isdigit() else name, module


class _SliceName(str):
    def rsplit(self, *args: Any, **kwargs: Any) -> list[str]:
        parts = super().rsplit(*args, **kwargs)
        if len(parts) == 2 and sys._getframe(1).f_globals["__name__"].endswith("transformers_weight_conversion"):  # noqa: SLF001
            return [parts[0], ".".join(self.split(".")[-3:])]
        return parts


def users_of(model: nn.Module, holder: str) -> list[Any]:
    """The modules whose code may read a fused tensor: the one that holds it, and experts around that."""
    parent = model.get_submodule(holder.rpartition(".")[0])
    return [model.get_submodule(holder), *([parent] if "Expert" in type(parent).__name__ else [])]


def eager_forward(kind: Any) -> Any:
    """The loop over experts that a class has for itself, without transformers' choice of fused kernels."""
    return inspect.unwrap(kind.forward)


class _Sliced(nn.Module):
    """Stands before an experts module's own class, and runs that on a view of itself that has `Stack`s."""

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        view = self.viewed()
        whole = not any(weight.ndim == 3 and weight.numel() for weight in self.parameters(recurse=False))
        if whole and "has_gate" in vars(self) and len(args) == 3 and not kwargs and args[1].numel():
            return grouped_mm_experts_forward(view, *args)  # a class's own loop waits for the host at each expert
        return eager_forward(type(view))(view, *args, **kwargs)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        if any(name.startswith((f"{prefix}lora_", f"{prefix}base_layer.")) for name in state_dict):
            raise ValueError(
                "This adapter is for the source's fused experts, which a compressed model lacks. Give the adapter to "
                "`zssvd compress` as the model, which merges it, or train a new one on this model."
            )
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def viewed(self) -> Any:
        inner = {name: child.viewed() for name, child in self.named_children() if isinstance(child, _Sliced)}
        view = stock_view(self, _modules=self._modules | inner)
        for name, (key, shape, transposed) in vars(self).get("sliced", {}).items():
            layers = self.get_submodule(f"slices.{key}")
            vars(view)[name] = Stack(
                getattr(self, name), shape, functools.partial(_multiply, layers, shape, transposed)
            )
        return view


def _multiply(layers: Any, shape: Any, transposed: bool, expert: int, x: Tensor, as_transposed: bool) -> Tensor:
    if transposed != as_transposed:
        raise TypeError("An expert's matrix is applied the other way round than it was compressed for.")
    return layers[expert](x) if x.numel() else x.new_zeros(*x.shape[:-1], shape[2 if transposed else 1])


@functools.cache
def mixed_class(mixin: Any, base: Any) -> Any:
    """`base` with `mixin` before it, under its own name. Its instances can be pickled and copied."""

    def reduce(self: Any, protocol: int) -> Any:
        return _blank, (mixin, base), self.__getstate__()

    return type(base.__name__, (mixin, base), {"__reduce_ex__": reduce, "__module__": base.__module__})


def stock_view(module: nn.Module, **changes: Any) -> Any:
    """An instance of a `mixed_class`, seen as its base, with some of its attributes changed."""
    view: Any = object.__new__(type(module).__bases__[1])
    vars(view).update(vars(module), **changes)
    return view


def _blank(mixin: Any, base: Any) -> Any:
    return object.__new__(mixed_class(mixin, base))


def slice_experts(model: nn.Module, layer: str, parameter: str, count: int, transposed: bool) -> None:
    """Give each expert of a fused parameter a layer over its own slice, unless that is done already.

    `layer` is the name of one of them, HOLDER.slices.KEY.EXPERT, which no weight conversion of transformers matches. An
    empty tensor stays in the parameter's place, so that the stock architecture refuses to load these weights.
    """
    name, _, key, _ = layer.rsplit(".", 3)
    holder: Any = model.get_submodule(name)
    sliced = vars(holder).setdefault("sliced", {})
    if parameter in sliced:
        return
    for user in users_of(model, name):
        if not isinstance(user, _Sliced):
            user.__class__ = mixed_class(_Sliced, user.__class__)
    fused, layers = getattr(holder, parameter), _Slices()
    stack = fused.detach().view(count, -1, fused.shape[-1])
    for matrix in stack:
        weight = nn.Parameter(matrix, fused.requires_grad)
        layers.append(
            TransposedLinear(weight) if transposed else nn.Linear(matrix.shape[1], len(matrix), False, device="meta")
        )
        layers[-1].weight = weight
    if not sliced:
        holder.slices = nn.ModuleDict()
    holder.slices[key], sliced[parameter] = layers, (key, tuple(stack.shape), transposed)
    setattr(holder, parameter, nn.Parameter(fused.new_empty((0,) * fused.ndim), requires_grad=False))


def hide_from_adapters(model: nn.Module) -> None:
    """Once it is loaded, the empty tensors become buffers, as PEFT would adapt them as parameters."""
    for holder in model.modules():
        for name in vars(holder).get("sliced", {}).keys() & dict(holder.named_parameters(recurse=False)):
            empty = getattr(holder, name).data
            delattr(holder, name)
            holder.register_buffer(name, empty)
