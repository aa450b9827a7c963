"""Exports that transformers cannot run in float32, as their own libraries unpack them."""

import json
from pathlib import Path
from typing import Any

import numpy
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from zssvd_pl.model.source.architectures import unquantized
from zssvd_pl.model.source.files import SavedTensors


def needs_unpacking(export: Path) -> bool:
    """A folder of MLX, or one with FP4 weights."""
    settings = json.loads((export / "config.json").read_text()) if export.is_dir() else {}
    return "quantization" in settings or "nvfp4" in str(settings.get("quantization_config"))


def unpacked_model(export: Path) -> Any:
    """In float32. Activations are not rounded, and mlx-lm must name the family's tensors as transformers does."""
    config = AutoConfig.from_pretrained(export)
    tensors = _by_mlx(export) if hasattr(config, "quantization") else _by_transformers(export)
    vars(config).pop("quantization", None)
    model = AutoModelForCausalLM.from_config(unquantized(config), dtype=torch.float32)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            weight.copy_(tensors[name])
    return model.eval()


def _by_mlx(export: Path) -> dict[str, torch.Tensor]:
    import mlx.core as mx
    from mlx.utils import tree_flatten
    from mlx_lm.utils import dequantize_model, load_model

    model = load_model(export)[0]
    model.set_dtype(mx.float32)
    weights = tree_flatten(dequantize_model(model).parameters())
    return {name: torch.from_numpy(numpy.array(weight)) for name, weight in weights}


@torch.no_grad()
def _by_transformers(export: Path) -> dict[str, torch.Tensor]:
    model = AutoModelForCausalLM.from_pretrained(export, dtype=torch.bfloat16)
    model(torch.zeros(1, 1, dtype=torch.long))  # which unpacks it
    saved = SavedTensors(export.glob("*.safetensors")).items()  # those that are not packed may have more digits
    return dict(model.state_dict()) | {name: tensor for name, tensor in saved if tensor.dtype.itemsize > 1}
