"""Merging LoRA into a compressed model, by widening the rank."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.errors import require
from zssvd_pl.portable.layers_zssvd import forget_replaced_layers
from zssvd_pl.portable.layout_zssvd import (
    FORMAT_VERSION,
    MergedScheme,
    Tensors,
    layout_of,
    schemes_as_json,
    schemes_from_json,
)
from zssvd_pl.portable.linear_zssvd import CompressedLinear


@torch.no_grad()
def merge_lora(adapted: Any) -> Any:
    require(hasattr(adapted, "merge_and_unload"), f"Expected a PeftModel with LoRA; got {type(adapted).__name__}.")
    model = adapted.get_base_model()
    require(hasattr(model.config, "zssvd"), "This model is not compressed; call its own merge_and_unload().")
    schemes = schemes_from_json(model.config.zssvd["layers"])
    wrappers = {
        name: layer for name, layer in model.named_modules() if name in schemes and hasattr(layer, "base_layer")
    }
    tied = {scheme.tied for scheme in schemes.values() if scheme.tied}
    require(not any(hasattr(model.get_submodule(name), "base_layer") for name in tied), "A tied head cannot be merged.")
    for name, wrapper in wrappers.items():
        plain = isinstance(wrapper.base_layer, CompressedLinear) and hasattr(wrapper, "lora_A")
        plain = plain and not getattr(wrapper, "lora_variant", None) and not any(wrapper.lora_bias.values())
        require(plain, f"{name} has an adapter other than plain LoRA on a linear layer; keep it unmerged.")
    for name, wrapper in wrappers.items():
        layer = wrapper.base_layer
        for adapter in (adapter for adapter in wrapper.active_adapters if adapter in wrapper.lora_A):
            right, left = wrapper.lora_A[adapter].weight, wrapper.lora_B[adapter].weight * wrapper.scaling[adapter]
            layer = _merged(layer, left.float(), right.float(), model.dtype)
        model.set_submodule(name, layer)
        schemes[name] = layer.layout.scheme
    model.config.zssvd |= {"format_version": FORMAT_VERSION, "layers": schemes_as_json(schemes)}
    model = adapted.merge_and_unload()  # what is left is on dense layers
    forget_replaced_layers(model)
    return model


def _merged(layer: CompressedLinear, left: Tensor, right: Tensor, dtype: torch.dtype) -> CompressedLinear:
    """Factors at the model's precision take the new components in; a rounded layer gets them beside it."""
    old, shape = layer.layout, (layer.out_features, layer.in_features)
    if old.rank and not old.bits and old.name in ("factored", "pivoted") and old.rank + len(right) < min(shape):
        own_right, own_left = old.matrices(layer.tensors(), torch.float32)
        scheme = replace(old.scheme, layout="factored", rank=old.rank + len(right))
        tensors = layout_of(*shape, scheme).encode(
            [torch.cat([own_right, right]), torch.cat([own_left, left], 1)], dtype
        )
    else:
        tensors = _beside(layer, left.to(dtype), right.to(dtype))
        scheme = MergedScheme.around(old.core.scheme, len(tensors["added_weight"]))
    merged = CompressedLinear(layout_of(*shape, scheme), tensors, layer.bias, dtype)
    merged.widen, merged.exact = layer.widen, layer.exact
    merged.select_kernel()
    return merged.train(layer.training)


def _beside(layer: CompressedLinear, left: Tensor, right: Tensor) -> Tensors:
    tensors = {name: tensor.detach() for name, tensor in layer.tensors().items()}
    tensors["added_weight"] = torch.cat([tensors.get("added_weight", right[:0]), right])
    tensors["added_left"] = torch.cat([tensors.get("added_left", left[:, :0]), left], 1)
    return tensors
