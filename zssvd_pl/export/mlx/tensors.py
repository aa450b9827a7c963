"""The tensors of an MLX folder, and its layers as they are read back."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from zssvd_pl.export.fold_scales import CompressedLayers, Folding, scaled_rows
from zssvd_pl.export.mlx.families import MLXFamily
from zssvd_pl.export.read_back import Written
from zssvd_pl.model.source.architectures import stored_tensors
from zssvd_pl.model.source.bit_streams import from_words, to_words
from zssvd_pl.model.source.files import SavedTensors, row_slices
from zssvd_pl.portable.layout_zssvd import Scheme, Tensors


def text_tensors(model: Any) -> Tensors:
    """Those of the language model, as mlx-lm runs nothing else."""
    wrapped = model.config.get_text_config() is not model.config
    kept = r"model\.language_model\.|lm_head\." if wrapped else ""
    return {name: tensor.detach() for name, tensor in stored_tensors(model).items() if re.match(kept, name)}


def modules_of(layer: str, scheme: Scheme, family: MLXFamily) -> list[str]:
    """Those of mlx-lm that hold a layer's rows. A fused expert's are stacks over all experts."""
    return _parts(f"{layer.rsplit('.', 3)[0]}.{scheme.slice[0]}", family) if scheme.slice else [family.name_of(layer)]


def _parts(fused: str, family: MLXFamily) -> list[str]:
    return list(dict.fromkeys(family.name_of(fused).replace("gate_up_", role) for role in ("gate_", "up_")))


def mlx_tensors(layers: CompressedLayers, folding: Folding, family: MLXFamily) -> Tensors:
    factors, found, stacks = folding.factors(layers), Tensors(), dict[str, dict[int, Tensor]]()
    for name in layers.names:
        scheme = layers.layout(name).scheme
        modules = modules_of(name, scheme, family)
        for key, tensor in _packed(layers, name, factors.get(name)).items():
            for module, rows in zip(modules, tensor.chunk(len(modules)), strict=True):
                if scheme.slice:
                    stacks.setdefault(f"{module}.{key}", {})[int(name.rpartition(".")[2])] = rows
                else:
                    found[f"{module}.{key}"] = rows
    for name in list(stacks):
        found[name] = torch.stack([rows for _, rows in sorted(stacks.pop(name).items())])
    for name, tensor in text_tensors(layers.model).items():
        for theirs, part in _plain(layers.model, name, tensor, factors, folding, family):
            if theirs not in found:
                found[theirs] = part.contiguous()
    return {
        name: tensor.view(torch.uint32) if tensor.dtype == torch.int32 else tensor for name, tensor in found.items()
    }


def _packed(layers: CompressedLayers, name: str, factors: Tensor | None) -> Tensors:
    layout, tensors = layers.layout(name), layers.tensors(name)
    slices = row_slices(layout.rows, layout.columns)
    words = torch.cat([to_words(layout.codes(tensors, some).flatten(1), layout.bits) for some in slices])
    scales, biases = (scaled_rows(tensors[key], factors) for key in ("weight_scale", "weight_offset"))
    return {"weight": words, "scales": scales.to(layers.model.dtype), "biases": biases.to(layers.model.dtype)}


def _plain(
    model: Any, name: str, tensor: Tensor, factors: Tensors, folding: Folding, family: MLXFamily
) -> Iterator[tuple[str, Tensor]]:
    """As it would be if it stayed dense."""
    module, _, key = name.rpartition(".")
    if module.endswith(".experts"):
        parts = _parts(name, family)
        yield from zip((f"{part}.weight" for part in parts), tensor.chunk(len(parts), 1), strict=True)
        return
    if tensor.ndim == 1 and (module in factors or family.shift_of(name)):
        offset = folding.offsets.get(module, 0.0) if key == "weight" else 0.0
        tensor = (scaled_rows(tensor, factors.get(module), offset) + family.shift_of(name)).to(tensor.dtype)
    turned = tensor.ndim == 3 or (tensor.ndim == 2 and isinstance(model.get_submodule(module), Conv1D))
    yield family.name_of(name), tensor.mT if turned else tensor  # a convolution has its channels last


class WrittenMLX:
    """From the files alone."""

    def __init__(self, folder: Path, layers: CompressedLayers, folding: Folding, family: MLXFamily) -> None:
        self._saved, self._layers, self._folding, self._family = (
            SavedTensors(folder.glob("*.safetensors")),
            layers,
            folding,
            family,
        )

    def read(self, name: str) -> Written:
        bias = self._saved.get(self._family.name_of(f"{name}.bias"))
        if name in self._folding.offsets:
            weight = self._saved[self._family.name_of(f"{name}.weight")].float()
            return Written([weight + self._folding.offsets[name] - self._family.shift_of(f"{name}.weight")], bias)
        return Written(self._rows(name), bias)

    def _rows(self, name: str) -> Iterator[Tensor]:
        layout = self._layers.layout(name)
        expert = int(name.rpartition(".")[2]) if layout.scheme.slice else slice(None)
        for module in modules_of(name, layout.scheme, self._family):
            words, scales, biases = (self._saved[f"{module}.{key}"][expert] for key in ("weight", "scales", "biases"))
            for some in row_slices(len(words), layout.columns):
                codes = from_words(words[some].view(torch.int32), layout.bits, layout.columns)
                groups = codes.unflatten(1, (scales.shape[1], -1))
                yield (groups * scales[some, :, None] + biases[some, :, None]).flatten(1)
