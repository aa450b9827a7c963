"""A causal language model in which some linear layers are stored at low rank or in 8 bits.

This file travels with every model that zssvd_pl exports, so it imports only torch and transformers. The model
is its stock architecture with leaf layers swapped; `config.zssvd` lists them.
"""

import functools
import json
import shutil
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.nn.functional import linear
from transformers.dynamic_module_utils import get_class_from_dynamic_module

FORMAT_VERSION = 1
_ENTRY = "modeling_zssvd.ZSSVDForCausalLM"
_FEW_TOKENS = 8  # up to here a product is bound by reading the weights, not by arithmetic


def part_shapes(rows: int, columns: int, form: dict[str, Any]) -> dict[str, tuple[tuple[int, ...], Any]]:
    """The shape and dtype of each tensor of a layer; dtype None is the model's own.

    `weight` never has the dense shape, so a stock model that is given these files fails on it, instead of
    filling the layer with random numbers.
    """
    layout, rank = form["layout"], form["rank"]
    if layout == "dense":
        scales = {"weight_scale": ((rows,), None), "input_scale": ((columns,), None)}
        return {"weight": ((rows * columns,), torch.int8), **scales}
    if layout not in ("factored", "pivoted", "remapped"):
        raise ValueError(f"Unknown layer layout {layout!r}; upgrade zssvd_pl.")
    inner, outer = columns, rows - rank if layout == "pivoted" else rows
    if layout == "remapped":
        inner = outer = min(rows, columns)
    dtype = torch.int8 if form["bits"] or layout == "remapped" else None
    shapes: dict[str, tuple[tuple[int, ...], Any]] = {"weight": ((rank, inner), dtype), "left": ((outer, rank), dtype)}
    if dtype is not None:
        shapes |= {"weight_scale": ((rank,), None), "input_scale": ((inner,), None), "left_scale": ((outer,), None)}
    if layout == "pivoted":
        shapes["order"] = ((rows,), torch.int32)
    elif inner < columns:
        shapes["weight_rest"] = ((rank, columns - inner), None)
    elif outer < rows:
        shapes["left_rest"] = ((rows - outer, rank), None)
    return shapes


def matrices(parts: dict[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
    """Unpack a layer's tensors into plain matrices, in the order in which they are applied."""
    first = parts["weight"].to(dtype)
    if "weight_scale" in parts:
        scale = parts["weight_scale"].to(dtype)
        first = first.view(len(scale), -1) * scale[:, None] * parts["input_scale"].to(dtype)
    if "weight_rest" in parts:
        first = torch.cat([first, parts["weight_rest"].to(dtype)], 1)
    if "left" not in parts:
        return [first]
    second = parts["left"].to(dtype)
    if "left_scale" in parts:
        second = second * parts["left_scale"].to(dtype)[:, None]
    if "left_rest" in parts:
        second = torch.cat([second, parts["left_rest"].to(dtype)])
    if "order" in parts:
        identity = torch.eye(len(first), dtype=dtype, device=first.device)
        second = _in_order(identity, second, parts["order"], 0)
    return [first, second]


def _in_order(pivots: Tensor, others: Tensor, order: Tensor, dim: int) -> Tensor:
    """A pivoted layer's two kinds of output, each put in its place."""
    return torch.cat([pivots, others], dim).index_select(dim, order)


def _scaled_linear(x: Tensor, values: Tensor, scale: Tensor) -> Tensor:
    """x @ (values * scale[:, None]).T for int8 values."""
    values, scale = values.view(len(scale), -1), scale.to(x.dtype)
    if (
        x.device.type == "cpu"
        and x.dtype == torch.bfloat16
        and 0 < x.numel() <= _FEW_TOKENS * x.shape[-1]
        and x.shape[-1] % 16 == 0  # the kernel reads whole vectors, with aligned loads
        and not torch.is_grad_enabled()
        and not torch.compiler.is_compiling()
        and values.data_ptr() % 16 == 0
    ):
        flat = x.reshape(-1, x.shape[-1]).clone(memory_format=torch.contiguous_format)
        return torch._weight_int8pack_mm(flat, values, scale).view(*x.shape[:-1], -1)
    return linear(x, values.to(x.dtype) * scale[:, None])  # scaled first: float16 would overflow otherwise


class CompressedLinear(nn.Linear):
    """y = left (weight x) + bias, from the tensors that `part_shapes` lists.

    It is an `nn.Linear` so that adapter libraries wrap it like the layer that it replaces.
    """

    def __init__(self, rows: int, columns: int, form: dict[str, Any], like: Tensor, bias: nn.Parameter | None) -> None:
        nn.Module.__init__(self)
        self.in_features, self.out_features, self.form = columns, rows, form
        shapes = part_shapes(rows, columns, form)
        self.layout, self.quantized = form["layout"], "weight_scale" in shapes
        for name, (shape, dtype) in shapes.items():
            tensor = torch.empty(shape, dtype=dtype or like.dtype, device=like.device)
            if name == "order":
                self.register_buffer(name, tensor)
            else:
                self.register_parameter(name, nn.Parameter(tensor, requires_grad=dtype is None))
        self.register_parameter("bias", bias)
        self._is_hf_initialized = True  # its values only ever come from a file

    def forward(self, x: Tensor) -> Tensor:
        bias = self._tensor("bias")
        if self.layout == "factored" and not self.quantized:
            return linear(linear(x, self._tensor("weight")), self._tensor("left"), bias)
        y = self._quantized(x) if self.quantized else self._pivoted(x)
        return y if bias is None else y + bias.to(y.dtype)

    def _tensor(self, name: str) -> Any:
        """An attribute. `nn.Module` finds tensors only after a failed lookup, which slows a small model's decoding."""
        if name in self._parameters:
            return self._parameters[name]
        return self._buffers[name] if name in self._buffers else getattr(self, name)

    def _pivoted(self, x: Tensor) -> Tensor:
        weight, left, order = self._tensor("weight"), self._tensor("left"), self._tensor("order")
        if x.numel() > _FEW_TOKENS * self.in_features and x.is_cpu:
            # With the tokens last, putting the outputs in order copies whole rows instead of single numbers.
            inner = weight @ x.reshape(-1, self.in_features).T
            return _in_order(inner, left @ inner, order, 0).T.contiguous().view(*x.shape[:-1], -1)
        inner = linear(x, weight)
        return _in_order(inner, linear(inner, left), order, -1)

    def _quantized(self, x: Tensor) -> Tensor:
        own: Any = self
        packed = own.input_scale.shape[0]
        inner = _scaled_linear(x[..., :packed] * own.input_scale.to(x.dtype), own.weight, own.weight_scale)
        if self.layout == "dense":
            return inner
        if packed < self.in_features:
            inner = inner + linear(x[..., packed:], own.weight_rest)
        y = _scaled_linear(inner, own.left, own.left_scale)
        if self.layout == "pivoted":
            return _in_order(inner, y, own.order, -1)
        if self.layout == "remapped" and self.in_features < self.out_features:
            return torch.cat([y, linear(inner, own.left_rest)], -1)
        return y

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self.form}"


def swap_layers(model: nn.Module, forms: dict[str, dict[str, Any]]) -> None:
    """Replace the named layers by empty compressed ones."""
    for name, form in forms.items():
        dense: Any = model.get_submodule(name)
        rows, columns = dense.weight.shape if isinstance(dense, nn.Linear) else dense.weight.shape[::-1]
        model.set_submodule(name, CompressedLinear(rows, columns, form, dense.weight, dense.bias))


@functools.cache
def compressed_class(base: Any) -> Any:
    """The subclass of a stock architecture that builds, and saves, its compressed form."""

    class Compressed(base):
        def __init__(self, config: Any, *args: Any, **kwargs: Any) -> None:
            super().__init__(config, *args, **kwargs)
            swap_layers(self, config.zssvd["layers"])

        def save_pretrained(self, save_directory: Any, *args: Any, **kwargs: Any) -> None:
            kwargs["save_original_format"] = False  # conversions to older key names assume dense shapes
            super().save_pretrained(save_directory, *args, **kwargs)
            file = Path(save_directory, "config.json")
            if not kwargs.get("is_main_process", True) or not file.exists():
                return
            config = json.loads(file.read_text(encoding="utf-8"))
            auto_map = config.setdefault("auto_map", {})
            if not base.__module__.startswith("transformers."):
                config["zssvd"]["base_class"] = f"{base.__module__.rpartition('.')[2]}.{base.__name__}"
            auto_map["AutoModelForCausalLM"] = _ENTRY
            file.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
            shutil.copyfile(__file__, Path(save_directory, "modeling_zssvd.py"))

    # transformers picks the loss, the attention code and the pipelines by a class's name and module.
    Compressed.__name__, Compressed.__qualname__, Compressed.__module__ = base.__name__, base.__name__, base.__module__
    return Compressed


class ZSSVDForCausalLM:
    """The entry point for `AutoModelForCausalLM`. It returns an instance of the stock architecture's subclass."""

    @classmethod
    def register_for_auto_class(cls, auto_class: Any) -> None:
        """transformers calls this on all remote code. `save_pretrained` above needs no registration."""

    @classmethod
    def _from_config(cls, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A compressed model cannot be built from its config alone; use from_pretrained.")

    @classmethod
    def from_pretrained(cls, path: Any, *args: Any, config: Any, **kwargs: Any) -> Any:
        version = config.zssvd["format_version"]
        if version > FORMAT_VERSION:
            raise ValueError(f"{path} has format version {version}, newer than {FORMAT_VERSION}; upgrade zssvd_pl.")
        if "base_class" not in config.zssvd:
            base = transformers.MODEL_FOR_CAUSAL_LM_MAPPING[type(config)]
        elif kwargs.get("trust_remote_code"):
            base = get_class_from_dynamic_module(config.zssvd["base_class"], path, **kwargs)
            base.register_for_auto_class("AutoModelForCausalLM")
        else:
            raise ValueError(f"The architecture of {path} is code in its folder; pass trust_remote_code=True.")
        wants_info = kwargs.pop("output_loading_info", False)
        model, info = compressed_class(base).from_pretrained(
            path, *args, config=config, output_loading_info=True, **kwargs
        )
        if lacking := sorted(map(str, [*info["missing_keys"], *info["mismatched_keys"]])):
            raise ValueError(f"{path} is damaged: it lacks {len(lacking)} tensors, such as {lacking[0]}.")
        return (model, info) if wants_info else model
