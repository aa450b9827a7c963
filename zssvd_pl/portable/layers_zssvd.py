"""A model's compressed layers as a whole: putting them in, choosing their kernels, and keeping their list true."""

import sys
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

from torch import nn

from .catalogue_zssvd import LAYOUTS
from .embedding_zssvd import QuantizedLookup
from .experts_zssvd import hide_from_adapters, slice_experts
from .layout_zssvd import Scheme, layout_of, schemes_from_json
from .linear_zssvd import CompressedLinear, Holder

_SHIPPED = LAYOUTS  # importing them has made them known


def swap_layers(model: Any, schemes: dict[str, Scheme]) -> None:
    """Replace the named layers by empty compressed ones. An embedding's scheme names a head that is `tied` to it."""
    for name, scheme in schemes.items():
        if scheme.slice:
            slice_experts(model, name, *scheme.slice)
        dense = model.get_submodule(name)
        like = dense.weight
        rows, columns = like.shape if isinstance(dense, nn.Linear | nn.Embedding) else like.shape[::-1]
        layout = layout_of(rows, columns, scheme)
        layout.attach(model, name)
        if isinstance(dense, nn.Embedding):
            QuantizedLookup.take_over(dense, layout)
        else:
            model.set_submodule(name, CompressedLinear(layout, layout.empty(like), dense.bias, like.dtype))
        if (tied := scheme.tied) and hasattr(model, tied.partition(".")[0]):
            head = CompressedLinear(layout, layout.empty(like), model.get_submodule(tied).bias, like.dtype)
            model.set_submodule(tied, head)
            keys = {f"{tied}.{part}": f"{name}.{part}" for part in head.tensor_names}
            model._tied_weights_keys = (model._tied_weights_keys or {}) | keys  # noqa: SLF001
            model.all_tied_weights_keys = model.all_tied_weights_keys | keys


def schemes_in(model: Any) -> dict[str, Scheme]:
    """The layers' names are those in the model with a head. A bare body has them without its prefix."""
    prefix = f"{model.base_model_prefix}."
    schemes = schemes_from_json(model.config.zssvd["layers"])
    if model.base_model is model:
        schemes = {name.removeprefix(prefix): scheme for name, scheme in schemes.items()}
    return {name: scheme for name, scheme in schemes.items() if hasattr(model, name.partition(".")[0])}


def select_kernels(model: nn.Module, widen: bool = False, exact: bool = False) -> None:
    layers = [layer for layer in model.modules() if isinstance(layer, CompressedLinear)]
    for layer in layers:
        layer.widen, layer.exact = widen, exact
        layer.select_kernel()
    for kind in {type(layer.kernel) for layer in layers}:
        kind.fuse(model)
    hide_from_adapters(model)
    warn_of_slow_layers(model)


def warn_of_slow_layers(model: nn.Module) -> None:
    """Once for each model and reason."""
    said = vars(model).setdefault("_slow_layers_said", set())
    reasons = Counter(layer.slow for layer in model.modules() if isinstance(layer, CompressedLinear) and layer.slow)
    for reason in sorted(reasons.keys() - said):
        said.add(reason)
        message = f"{reasons[reason]} layers are unpacked at every call, which is slower than dense: {reason}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def unpack_embeddings(model: Any) -> None:
    """Make the embeddings and the head plain again, and tied if they were."""
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    tied = head is not None and head.weight is embedding.weight
    if isinstance(embedding, Holder):
        model.set_input_embeddings(embedding.unpacked())
    if isinstance(head, Holder):
        model.set_output_embeddings(head.unpacked())
    if tied:
        model.get_output_embeddings().weight = model.get_input_embeddings().weight
    forget_replaced_layers(model)


def forget_replaced_layers(model: Any) -> None:
    """Bring the config up to date with layers that have become plain, by `unpack_embeddings` or a merged adapter."""
    listed = model.config.zssvd["layers"]
    prefix = f"{model.base_model_prefix}." if model.base_model is model else ""

    def is_plain(name: str) -> bool:
        return not any(isinstance(part, Holder) for part in model.get_submodule(name).modules())

    for name, scheme in schemes_in(model).items():
        head = scheme.tied
        if head and hasattr(model, head.partition(".")[0]) and (is_plain(name) or is_plain(head)):
            listed[name] = replace(scheme, tied=None).as_json()
            listed |= {} if is_plain(head) else {head: listed[name]}
            still = model.get_submodule(head).weight is model.get_submodule(name).weight
            for keys in ("_tied_weights_keys", "all_tied_weights_keys"):
                kept = {key: value for key, value in getattr(model, keys).items() if not key.startswith(f"{head}.")}
                setattr(model, keys, kept | ({f"{head}.weight": f"{name}.weight"} if still else {}))
            model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = still
        if is_plain(name):
            del listed[prefix + name]


def refuse_hollow_training(model: Any) -> None:
    """Hugging Face's `Trainer` would run, and train next to nothing. Whoever froze some weights knows what they do."""
    trainer, frame = getattr(sys.modules.get("transformers.trainer"), "Trainer", None), sys._getframe(1)  # noqa: SLF001
    while trainer and frame.f_back and not isinstance(frame.f_locals.get("self"), trainer):
        frame = frame.f_back
    if not (trainer and frame.f_back and model.can_generate()):
        return
    quantized = any(isinstance(layer, Holder) and layer.is_quantized for layer in model.modules())
    if quantized and all(
        weight.requires_grad for weight in model.parameters() if weight.is_floating_point() and weight.numel()
    ):
        raise ValueError(
            "The quantized weights of this model cannot be trained, so Trainer would change little but its norms. Add "
            "LoRA with peft.get_peft_model(model, peft.LoraConfig(target_modules='all-linear')), and train that."
        )
