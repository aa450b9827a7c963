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
from transformers import PreTrainedModel
from transformers.dynamic_module_utils import get_class_from_dynamic_module

from .experts_zssvd import mixed_class, slice_experts
from .layouts_zssvd import Form, Layout, PackedLayout, Parts, layout_of

FORMAT_VERSION = 2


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
        # Its values only ever come from a file. Not so an embedding's, whose own class may compute a buffer.
        self._is_hf_initialized = True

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


def format_version(forms: dict[str, Form]) -> int:
    """The oldest that holds these layers, so that older releases open all that they can."""
    return max(
        (max(Layout.known[form["layout"]].format_version, 1 + ("slice" in form)) for form in forms.values()), default=1
    )


def swap_layers(model: Any, forms: dict[str, Form]) -> None:
    """Replace the named layers by empty compressed ones. An embedding's form names the head if that is `tied` to it."""
    for name, form in forms.items():
        if "slice" in form:
            slice_experts(model, name, *form["slice"])
        dense = model.get_submodule(name)
        like = dense.weight
        if isinstance(dense, nn.Embedding):
            embedding: Any = dense
            embedding.__class__ = mixed_class(_PackedLookup, embedding.__class__)
            embedding.hold(*like.shape, form, like)
            dense.register_buffer("like", like.new_empty(0), persistent=False)  # follows the model's dtype
        else:
            rows, columns = like.shape if isinstance(dense, nn.Linear) else like.shape[::-1]
            model.set_submodule(name, CompressedLinear(rows, columns, form, like, dense.bias))
        if (tied := form.get("tied")) and hasattr(model, tied.partition(".")[0]):
            head = CompressedLinear(len(like), like.shape[1], form, like, model.get_submodule(tied).bias)
            model.set_submodule(tied, head)
            keys = {f"{tied}.{part}": f"{name}.{part}" for part in head.part_names}
            model._tied_weights_keys = (model._tied_weights_keys or {}) | keys  # noqa: SLF001
            model.all_tied_weights_keys = model.all_tied_weights_keys | keys


def _forms_in(model: Any) -> dict[str, Form]:
    """The layers' names are those in the model with a head. A bare body has them without its prefix."""
    prefix = f"{model.base_model_prefix}."
    forms: dict[str, Form] = model.config.zssvd["layers"]
    if model.base_model is model:
        forms = {name.removeprefix(prefix): form for name, form in forms.items()}
    return {name: form for name, form in forms.items() if hasattr(model, name.partition(".")[0])}


@functools.cache
def compressed_class(base: Any) -> Any:
    """The subclass of a stock architecture that builds, and saves, its compressed form."""

    class Compressed(base):
        def __init__(self, config: Any, *args: Any, **kwargs: Any) -> None:
            super().__init__(config, *args, **kwargs)
            swap_layers(self, _forms_in(self))

        def __reduce_ex__(self, protocol: Any) -> Any:
            return _blank, (base,), self.__getstate__()

        def save_pretrained(self, save_directory: Any, *args: Any, **kwargs: Any) -> None:
            kwargs["save_original_format"] = False  # conversions to older key names assume dense shapes
            super().save_pretrained(save_directory, *args, **kwargs)
            if kwargs.get("is_main_process", args[0] if args else True):
                _add_code(self, base, Path(save_directory))

        def _upload_modified_files(self, working_dir: Any, *args: Any, **kwargs: Any) -> Any:
            """`save_pretrained(push_to_hub=True)` uploads before it returns."""
            _add_code(self, base, Path(working_dir))
            return super()._upload_modified_files(working_dir, *args, **kwargs)

    # transformers picks the loss, the attention code and the pipelines by a class's name and module.
    Compressed.__name__, Compressed.__qualname__, Compressed.__module__ = base.__name__, base.__name__, base.__module__
    return Compressed


def _blank(base: Any) -> Any:
    return object.__new__(compressed_class(base))


def _add_code(model: Any, base: Any, folder: Path) -> None:
    """Complete a saved folder with these files, and point each auto class that knows the architecture to them."""
    file = folder / "config.json"
    if not file.exists():
        return
    config = json.loads(file.read_text(encoding="utf-8"))
    entries = [entry for entry in ENTRIES if type(model.config) in entry.classes()]
    if not base.__module__.startswith("transformers."):
        config["zssvd"]["base_class"] = f"{base.__module__.rpartition('.')[2]}.{base.__name__}"
        entries = [entry for entry in ENTRIES if entry.generates and entry.auto in config.get("auto_map", {})]
    elif model.can_generate():
        config["zssvd"]["architecture"] = base.__name__
    entries.append(ZSSVDForCausalLM)
    config.setdefault("auto_map", {}).update({entry.auto: f"modeling_zssvd.{entry.__name__}" for entry in entries})
    file.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
    for source in Path(__file__).parent.glob("*_zssvd.py"):
        shutil.copyfile(source, folder / source.name)


class ZSSVDForCausalLM:
    """The entry point for an auto class. It returns an instance of the stock architecture's subclass.

    Every auto class that generates text gives the whole model, vision tower included.
    """

    auto, mapping, generates = "AutoModelForCausalLM", "MODEL_FOR_CAUSAL_LM_MAPPING", True

    @classmethod
    def classes(cls) -> Any:
        return getattr(transformers, cls.mapping, {})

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
            named = getattr(transformers, config.zssvd.get("architecture", "") if cls.generates else "", None)
            base = (
                named if isinstance(named, type) and issubclass(named, PreTrainedModel) else cls.classes()[type(config)]
            )
        elif kwargs.get("trust_remote_code"):
            base = get_class_from_dynamic_module(config.zssvd["base_class"], path, **kwargs)
            base.register_for_auto_class(cls.auto)
        else:
            raise ValueError(f"The architecture of {path} is code in its folder; pass trust_remote_code=True.")
        wants_info = kwargs.pop("output_loading_info", False)
        model, info = compressed_class(base).from_pretrained(
            path, *args, config=config, output_loading_info=True, **kwargs
        )
        lacking = sorted(
            str(key if isinstance(key, str) else key[0]) for key in (*info["missing_keys"], *info["mismatched_keys"])
        )
        if not cls.generates and model.base_model is not model:  # its head is new
            lacking = [key for key in lacking if key.startswith(f"{model.base_model_prefix}.")]
        if lacking:
            raise ValueError(f"{path} is damaged: it lacks {len(lacking)} tensors, such as {lacking[0]}.")
        return (model, info) if wants_info else model


class ZSSVDForImageTextToText(ZSSVDForCausalLM):
    auto, mapping = "AutoModelForImageTextToText", "MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING"


class ZSSVDForMultimodalLM(ZSSVDForCausalLM):
    auto, mapping = "AutoModelForMultimodalLM", "MODEL_FOR_MULTIMODAL_LM_MAPPING"


class ZSSVDModel(ZSSVDForCausalLM):
    auto, mapping, generates = "AutoModel", "MODEL_MAPPING", False


class ZSSVDForSequenceClassification(ZSSVDForCausalLM):
    auto, mapping, generates = "AutoModelForSequenceClassification", "MODEL_FOR_SEQUENCE_CLASSIFICATION_MAPPING", False


class ZSSVDForTokenClassification(ZSSVDForCausalLM):
    auto, mapping, generates = "AutoModelForTokenClassification", "MODEL_FOR_TOKEN_CLASSIFICATION_MAPPING", False


ENTRIES: list[type[ZSSVDForCausalLM]] = [ZSSVDForCausalLM, *ZSSVDForCausalLM.__subclasses__()]
