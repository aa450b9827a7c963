"""The layer that computes with a layout's tensors. It needs only torch, so other runtimes use it too."""

import copy
import sys
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .kernel_zssvd import Kernel, Setting, choose_kernel
from .layout_zssvd import Layout, Tensors


class Holder(nn.Module):
    """A module that holds the tensors of a `Layout`, for a model of the given dtype."""

    def hold(self, layout: Layout, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> None:
        self.layout, self.tensor_names, self.model_dtype = layout, tuple(tensors), dtype
        for name, tensor in tensors.items():
            if tensor.dtype == torch.int32:
                self.register_buffer(name, tensor)
            else:
                self.register_parameter(name, nn.Parameter(tensor, requires_grad=tensor.is_floating_point()))

    def stored(self) -> Tensors:
        return {name: self._tensor(name) for name in self.tensor_names}

    def tensors(self) -> Tensors:
        """The tensors as the file has them."""
        return self.stored()

    @property
    def is_quantized(self) -> bool:
        return not self._tensor("weight").is_floating_point()

    def dense_weight(self) -> nn.Parameter:
        with torch.no_grad():
            return nn.Parameter(self.layout.product(self.tensors()).to(self.model_dtype))

    def unpacked(self) -> nn.Module:
        """The plain layer that computes the same, and can be trained."""
        raise NotImplementedError

    def _tensor(self, name: str) -> Any:
        """An attribute. `nn.Module` finds tensors only after a failed lookup, which slows a small model's decoding."""
        if name in self._parameters:
            return self._parameters[name]
        return self._buffers[name] if name in self._buffers else getattr(self, name)

    def _after(self, fn: Any) -> tuple[torch.device, torch.dtype]:
        """Where `_apply` would take the layer."""
        like = fn(torch.empty(0, dtype=self.model_dtype, device=self._tensor("weight").device))
        return like.device, like.dtype

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        self.model_dtype = self._after(fn)[1]
        return super()._apply(fn, *args, **kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> nn.Module:
        """PEFT copies each of its `modules_to_save` in order to train it, which codes do not allow."""
        caller = sys._getframe(2).f_globals.get("__name__", "")  # noqa: SLF001
        if self.is_quantized and caller.startswith("peft.") and not memo:
            return self.unpacked()
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin


class CompressedLinear(Holder, nn.Linear):
    """It is an `nn.Linear` so that adapter libraries wrap it like the layer that it replaces.

    Calling it changes nothing. Its `kernel` is chosen by `select_kernel`, and again whenever it moves or gets new
    tensors. A kernel may hold the codes in an order of its own, but whatever is saved or copied has that of the file.

    Attributes:
        widen: Let a kernel take more memory for speed.
        exact: Take no kernel that rounds more than the dtype does.
        slow: Why no kernel serves it, if it needs one.
    """

    exact = False

    def __init__(
        self,
        layout: Layout,
        tensors: Mapping[str, Tensor],
        bias: nn.Parameter | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        nn.Module.__init__(self)
        self.in_features, self.out_features, self.widen, self.slow = layout.columns, layout.rows, False, ""
        self.hold(layout, tensors, dtype)
        self.register_parameter("bias", bias)
        self._setting: Setting | None = None  # None until a kernel has been asked for
        self.kernel = self._plain_kernel()
        # Its values only ever come from a file. Not so an embedding's, whose own class may compute a buffer.
        self._is_hf_initialized = True

    def forward(self, x: Tensor) -> Tensor:
        kernel: Any = self._modules["kernel"]
        tensors = self.stored()
        if self.layout.core.without_kernel and torch.is_autocast_enabled(kind := x.device.type):
            with torch.autocast(kind, enabled=False):  # a kernel knows best in which precision it computes
                y = self._product(kernel, x.to(torch.get_autocast_dtype(kind)), tensors)
        else:
            y = self._product(kernel, x, tensors)
        y, bias = self.layout.beside(y, x, tensors), self._tensor("bias")
        return y if bias is None else y + bias.to(y.dtype)

    def _product(self, kernel: Kernel, x: Tensor, tensors: Tensors) -> Tensor:
        if kernel.max_tokens is None or x.numel() <= kernel.max_tokens * self.in_features:
            return kernel.product(x, tensors)
        return kernel.layout.apply(x, self.tensors())

    def select_kernel(self) -> None:
        self._release_kernel()
        hook, device = getattr(self, "_hf_hook", None), self._tensor("weight").device
        offloaded = device.type == "meta"  # accelerate brings the tensors for each call, so no kernel can keep them
        if offloaded and getattr(hook, "execution_device", None) is not None:
            device = torch.empty(0, device=hook.execution_device).device  # type: ignore[union-attr]
        shared = offloaded or bool(self.layout.scheme.tied)
        self._setting = Setting(device, self.model_dtype, shared, self.widen and not offloaded, self.exact)
        if device.type != "meta":
            kind, self.slow = choose_kernel(self.layout.core, self._setting)
            with torch.inference_mode(False), torch.no_grad():
                self.kernel = kind(self.layout.core, self.stored(), self._setting)
                self._set({name: self._tensor(name).new_empty(0) for name in self.kernel.replaces})

    def tensors(self) -> Tensors:
        with torch.no_grad():
            return self.stored() | self.kernel.restored()

    def unpacked(self) -> nn.Module:
        layer = nn.Linear(self.in_features, self.out_features, bias=False, device="meta")
        layer.weight, layer.bias = self.dense_weight(), copy.deepcopy(self.bias)
        return layer

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self.layout.scheme.as_json()}, kernel={self.kernel.name}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.extra_repr()})"

    def _plain_kernel(self) -> Kernel:
        return Kernel(self.layout.core, {}, Setting(self._tensor("weight").device, self.model_dtype))

    def _release_kernel(self) -> None:
        with torch.inference_mode(False), torch.no_grad():
            self._set(self.kernel.restored())
        self.kernel = self._plain_kernel()

    def _set(self, codes: Tensors) -> None:
        for name, tensor in codes.items():
            self.register_parameter(name, nn.Parameter(tensor, requires_grad=False))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "_old_forward":  # accelerate is about to move the tensors behind the layer's back, and then to hook
            self._release_kernel()
        elif name == "_hf_hook" and self._setting is not None:
            self.select_kernel()

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        if self._setting is None or self._after(fn) == self._setting[:2]:
            kernel = self._modules.pop("kernel")  # it stays as it is
            try:
                return super()._apply(fn, *args, **kwargs)
            finally:
                self._modules["kernel"] = kernel
        self._release_kernel()
        super()._apply(fn, *args, **kwargs)
        self.select_kernel()
        return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: codes for name, codes in self.kernel.restored().items()})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any) -> None:
        renewed = self._setting is not None and any(prefix + name in state_dict for name in self.tensor_names)
        if renewed:
            self._release_kernel()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        if renewed:
            self.select_kernel()

    def __getstate__(self) -> Any:
        state = super().__getstate__()
        codes = {name: nn.Parameter(tensor, requires_grad=False) for name, tensor in self.kernel.restored().items()}
        return state | {"_parameters": self._parameters | codes, "_modules": self._modules | {"kernel": None}}

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        self.kernel = self._plain_kernel()
        if self._setting is not None:
            self.select_kernel()
