"""A causal language model in which some layers are stored at low rank or in few bits.

The model is its stock architecture with leaf layers swapped; `config.zssvd` lists them. This file and those that it
imports travel with every model that zssvd_pl exports, so they need only torch and transformers.
"""

import functools
import json
import shutil
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers.dynamic_module_utils import get_class_from_dynamic_module

from .layouts_zssvd import Form, PackedLayout, Parts, layout_of

FORMAT_VERSION = 2
_ENTRY = "modeling_zssvd.ZSSVDForCausalLM"


class _Compressed(nn.Module):
    """A layer that holds the tensors of a `Layout`."""

    def hold(self, rows: int, columns: int, form: Form, like: Tensor) -> None:
        self.layout = layout_of(rows, columns, form)
        self.part_names = tuple(self.layout.shapes())
        for name, (shape, dtype) in self.layout.shapes().items():
            tensor = torch.empty(shape, dtype=dtype or like.dtype, device=like.device)
            if dtype == torch.int32:
                self.register_buffer(name, tensor)
            else:
                self.register_parameter(name, nn.Parameter(tensor, requires_grad=dtype is None))
        self._is_hf_initialized = True  # its values only ever come from a file

    def parts(self) -> Parts:
        return {name: self._tensor(name) for name in self.part_names}

    def _tensor(self, name: str) -> Any:
        """An attribute. `nn.Module` finds tensors only after a failed lookup, which slows a small model's decoding."""
        if name in self._parameters:
            return self._parameters[name]
        return self._buffers[name] if name in self._buffers else getattr(self, name)


class CompressedLinear(_Compressed, nn.Linear):
    """It is an `nn.Linear` so that adapter libraries wrap it like the layer that it replaces."""

    def __init__(self, rows: int, columns: int, form: Form, like: Tensor, bias: nn.Parameter | None) -> None:
        nn.Module.__init__(self)
        self.in_features, self.out_features = columns, rows
        self.hold(rows, columns, form, like)
        self.register_parameter("bias", bias)

    def forward(self, x: Tensor) -> Tensor:
        y, bias = self.layout.apply(x, self.parts()), self._tensor("bias")
        return y if bias is None else y + bias.to(y.dtype)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self.layout.form}"


class _PackedLookup(_Compressed):
    """Stands before an embedding's own class, and runs that on a table of just the rows that are asked for."""

    def forward(self, ids: Tensor, *args: Any, **kwargs: Any) -> Any:
        assert isinstance(self.layout, PackedLayout)
        rows = self.layout.rounded(self.parts(), "weight", ids.flatten()).matrix().to(self._tensor("like").dtype)
        if type(self).__bases__[1] is nn.Embedding:
            return rows.view(*ids.shape, -1)
        own: Any = object.__new__(type(self).__bases__[1])
        vars(own).update(vars(self), _parameters=self._parameters | {"weight": rows}, padding_idx=None)
        return own.forward(torch.arange(ids.numel(), device=ids.device).view(ids.shape), *args, **kwargs)


@functools.cache
def _packed_embedding(base: type) -> Any:
    return type(f"Packed{base.__name__}", (_PackedLookup, base), {})


def swap_layers(model: Any, forms: dict[str, Form]) -> None:
    """Replace the named layers by empty compressed ones. An embedding's form names the head if that is `tied` to it."""
    for name, form in forms.items():
        dense = model.get_submodule(name)
        like = dense.weight
        if isinstance(dense, nn.Embedding):
            dense.__class__ = _packed_embedding(type(dense))
            embedding: Any = dense
            embedding.hold(*like.shape, form, like)
            dense.register_buffer("like", like.new_empty(0), persistent=False)  # follows the model's dtype
        else:
            rows, columns = like.shape if isinstance(dense, nn.Linear) else like.shape[::-1]
            model.set_submodule(name, CompressedLinear(rows, columns, form, like, dense.bias))
        if tied := form.get("tied"):
            head = CompressedLinear(len(like), like.shape[1], form, like, model.get_submodule(tied).bias)
            model.set_submodule(tied, head)
            keys = {f"{tied}.{part}": f"{name}.{part}" for part in head.part_names}
            model._tied_weights_keys = (model._tied_weights_keys or {}) | keys  # noqa: SLF001
            model.all_tied_weights_keys = model.all_tied_weights_keys | keys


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
            for source in Path(__file__).parent.glob("*_zssvd.py"):
                shutil.copyfile(source, Path(save_directory, source.name))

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
