"""A causal language model in which some layers are stored at low rank or in few bits.

The model is its stock architecture with leaf layers swapped; `config.zssvd` lists them. This file and those that it
imports travel with the models that zssvd_pl exports, so they need only torch and transformers.
"""

import functools
import json
from pathlib import Path
from typing import Any

import transformers
from transformers import PreTrainedModel
from transformers.dynamic_module_utils import get_class_from_dynamic_module

from .bundle_zssvd import copy_code
from .layers_zssvd import (
    forget_replaced_layers,
    refuse_hollow_training,
    schemes_in,
    select_kernels,
    swap_layers,
    unpack_embeddings,
    warn_of_slow_layers,
)
from .layout_zssvd import FORMAT_VERSION


@functools.cache
def compressed_class(base: Any) -> Any:
    """The subclass of a stock architecture that builds, and saves, its compressed scheme."""

    class Compressed(base):
        def __init__(self, config: Any, *args: Any, **kwargs: Any) -> None:
            super().__init__(config, *args, **kwargs)
            swap_layers(self, schemes_in(self))

        def _apply(self, *args: Any, **kwargs: Any) -> Any:
            super()._apply(*args, **kwargs)
            warn_of_slow_layers(self)
            return self

        def train(self, mode: bool = True) -> Any:
            if mode:
                refuse_hollow_training(self)
            return super().train(mode)

        def resize_token_embeddings(
            self, new_num_tokens: int | None = None, pad_to_multiple_of: int | None = None, *args: Any, **kwargs: Any
        ) -> Any:
            embedding, multiple = self.get_input_embeddings(), pad_to_multiple_of or 1
            if -(-(new_num_tokens or embedding.num_embeddings) // multiple) * multiple == embedding.num_embeddings:
                return embedding
            unpack_embeddings(self)
            return super().resize_token_embeddings(new_num_tokens, pad_to_multiple_of, *args, **kwargs)

        def __reduce_ex__(self, protocol: Any) -> Any:
            return _blank, (base,), self.__getstate__()

        def save_pretrained(self, save_directory: Any, *args: Any, **kwargs: Any) -> None:
            kwargs["save_original_format"] = False  # conversions to older key names assume dense shapes
            forget_replaced_layers(self)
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
    """Complete a saved folder with its code, and point each auto class that knows the architecture to it."""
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
    config["compression_config"] = {"quant_method": "zssvd"}  # vLLM then needs the plugin; transformers ignores it
    config.setdefault("auto_map", {}).update({entry.auto: f"modeling_zssvd.{entry.__name__}" for entry in entries})
    file.write_text(json.dumps(config, indent=2, sort_keys=True) + "\n", encoding="utf-8")
    copy_code(config["zssvd"]["layers"].values(), folder)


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
        """An auto class that has no model for this config has just taken this one for all folders of the family.

        That is undone, as their layers may need other code. `save_pretrained` above needs no registration.
        """
        taken = getattr(getattr(auto_class, "_model_mapping", None), "_extra_content", {})
        for config in [config for config, kind in taken.items() if kind is cls]:
            del taken[config]

    @classmethod
    def _from_config(cls, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A compressed model cannot be built from its config alone; use from_pretrained.")

    @classmethod
    def from_pretrained(
        cls, path: Any, *args: Any, config: Any, widen: bool = False, exact: bool = False, **kwargs: Any
    ) -> Any:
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
        kwargs.setdefault("use_kernels", False)  # they come from the hub, and may read a weight instead of its layer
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
        select_kernels(model, widen, exact)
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
