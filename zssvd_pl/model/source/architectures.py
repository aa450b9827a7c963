"""Which class reads a checkpoint, and what has to be undone first."""

import copy
import inspect
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from transformers.quantizers.auto import AUTO_QUANTIZATION_CONFIG_MAPPING

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.source.unpacking import METHODS, WAY_OUT

_OTHER_TASKS = ("MaskedLM", "Classification", "QuestionAnswering")
_MERGE = "merge it into its base model with `merge_and_unload()`, and compress that"


def auto_class(config: Any, name: str, text_only: bool = False) -> Any:
    """The one that gives the whole model: `AutoModelForCausalLM` would leave out a vision tower."""
    named = (config.architectures or [f"{config.model_type} model"])[0]
    kinds = {
        transformers.AutoModelForImageTextToText: transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING,
        transformers.AutoModelForMultimodalLM: transformers.MODEL_FOR_MULTIMODAL_LM_MAPPING,
        transformers.AutoModelForCausalLM: transformers.MODEL_FOR_CAUSAL_LM_MAPPING,
    }
    remote = [kind for kind in kinds if kind.__name__ in (getattr(config, "auto_map", None) or {})]
    local = [kind for kind, classes in kinds.items() if type(config) in classes]
    exact = [kind for kind in local if kinds[kind][type(config)].__name__ == named]
    usable = (remote or local) and not named.endswith(_OTHER_TASKS) and not getattr(config, "is_encoder_decoder", False)
    require(usable, f"{name} is a {named}, not a causal language model.")
    causal = transformers.AutoModelForCausalLM
    return causal if text_only and causal in (remote or local) else (remote or exact or local)[0]


def quantization_settings(config: Any) -> dict[str, Any]:
    found = getattr(config, "quantization_config", None) or getattr(config.get_text_config(), "quantization_config", {})
    return found if isinstance(found, dict) else vars(found) if found else {}


def quantization_method(config: Any) -> str | None:
    method = (settings := quantization_settings(config)).get("quant_method")
    return str(getattr(method, "value", method) or "an unknown method") if settings else None


def dequantizing(config: Any, name: str) -> dict[str, Any]:
    """The options with which `from_pretrained` turns a quantized checkpoint into plain weights."""
    settings = quantization_settings(config)
    if (method := quantization_method(config)) in (None, *METHODS):
        require(
            not settings.get("transform_config"), f"{name} is quantized with rotations, which are not read; {WAY_OUT}."
        )
        return {}
    kind = AUTO_QUANTIZATION_CONFIG_MAPPING.get(method)
    if method == "gguf" or kind is None or "dequantize" not in inspect.signature(kind).parameters:
        fix = "pass the .gguf file's path" if method == "gguf" else WAY_OUT
        raise ZSSVDError(f"{name} is quantized with {method}, which transformers cannot undo; {fix}.")
    return {"quantization_config": kind(dequantize=True)}


def unquantized(config: Any) -> Any:
    config = copy.deepcopy(config)
    for part in (config, config.get_text_config()):
        vars(part).pop("quantization_config", None)
    return config


def unwrapped(model: Any) -> Any:
    """The transformers model within a compiled one. One with adapters is refused, as they would be lost."""
    model = getattr(model, "_orig_mod", model)
    name = type(model).__name__
    require(isinstance(model, nn.Module) and hasattr(model, "config"), f"Expected a transformers model; got {name}.")
    adapted = any(hasattr(module, "base_layer") or "peft" in type(module).__module__ for module in model.modules())
    require(not adapted, f"{name} carries a PEFT adapter; {_MERGE}.")
    return model


def stored_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The tensors that saving the model writes; tied ones appear once."""
    first: dict[int, tuple[str, Tensor]] = {}
    for name, tensor in model.state_dict(keep_vars=True).items():
        first.setdefault(id(tensor), (name, tensor))
    return dict(first.values())


def unlike_its_config(model: Any) -> list[str]:
    """The tensors that a model has otherwise than one that is built from its config."""
    with torch.device("meta"):
        built = type(model)(copy.deepcopy(model.config))
    shapes = [{name: tensor.shape for name, tensor in one.state_dict().items()} for one in (model, built)]
    return sorted({name for name, _ in shapes[0].items() ^ shapes[1].items()})


def untie_if_apart(model: Any) -> bool:
    """Correct a config that calls the head tied though it has weights of its own, and say whether it did."""
    head, embeddings = model.get_output_embeddings(), model.get_input_embeddings()
    configs = [
        part for part in (model.config, model.config.get_text_config()) if getattr(part, "tie_word_embeddings", False)
    ]
    if not configs or head is None or head.weight is embeddings.weight:
        return False
    for config in configs:
        config.tie_word_embeddings = False
    model.all_tied_weights_keys = model.get_expanded_tied_weights_keys(all_submodels=True)
    return True
