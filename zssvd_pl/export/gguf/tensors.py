"""Which of a model's weights make up each tensor of a GGUF file, and what happens to them on the way."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.errors import require
from zssvd_pl.export.fold_scales import CompressedLayers, scaled_rows
from zssvd_pl.export.gguf.contents import folded_blocks
from zssvd_pl.export.gguf.factors import Factors
from zssvd_pl.model.source.architectures import stored_tensors
from zssvd_pl.model.source.gguf.architectures import OTHER_WAY
from zssvd_pl.model.source.gguf.names import Names
from zssvd_pl.model.source.gguf.tensors import FLOATS, float_kind
from zssvd_pl.model.structure.targets import Target, stock_weight
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES

_ALWAYS_FLOAT32 = ("ffn_gate_inp", "position_embd")
_NOT_LANGUAGE = re.compile(r"\b(vision_tower|multi_modal_projector)\.")


@dataclass(frozen=True)
class Entry:
    """One tensor of the file.

    Attributes:
        parameter: Its name in the model, of whose rows it takes `rows`; in fused experts, of each expert's.
        layers: The targets that hold those: none, one, or one for each expert.
    """

    name: str
    parameter: str
    shape: tuple[int, ...]
    layers: tuple[str, ...]
    rows: slice


class TensorTable:
    """`model` may be a skeleton."""

    def __init__(self, model: Any, targets: Sequence[Target]) -> None:
        self._model, self.names = model, Names(model.config.get_text_config())
        self.entries = {entry.name: entry for entry in self._entries(targets)}

    def _entries(self, targets: Sequence[Target]) -> Iterator[Entry]:
        holders: dict[str, list[str]] = {}
        for target in targets:
            holders.setdefault(target.expert_group or f"{target.name}.weight", []).append(target.name)
        for parameter, tensor in stored_tensors(self._model).items():
            if _NOT_LANGUAGE.search(parameter):
                continue
            layers, names = tuple(holders.get(parameter, ())), self.names.of(parameter)
            require(names, f"llama.cpp has no place for {parameter}. {OTHER_WAY}")
            if tensor.ndim < 3:
                yield Entry(names[0], parameter, tuple(_weight(self._model, parameter).shape), layers, slice(None))
                continue
            require(len(layers) in (0, len(tensor)), f"A GGUF file holds {parameter} whole; include all its experts.")
            experts, count, columns = len(tensor), tensor.shape[1] // len(names), tensor.shape[2]
            for number, name in enumerate(names):
                yield Entry(
                    name, parameter, (experts, count, columns), layers, slice(number * count, (number + 1) * count)
                )

    def plain_kind(self, entry: Entry) -> str:
        narrow = len(entry.shape) > 1 and entry.name.split(".")[-2] not in _ALWAYS_FLOAT32
        return float_kind(self._model.dtype) if narrow else "F32"

    def data(self, entry: Entry, kind: str, layers: CompressedLayers, factors: Factors) -> Tensor:
        """Its bytes, a row of them for each of its rows."""
        if kind in BLOCK_TYPES:
            blocks = [folded_blocks(layers, name, factors)[entry.rows] for name in entry.layers]
            values = torch.stack(blocks).view(*entry.shape[:-1], -1)
        else:
            values, offset = _weight(layers.model, entry.parameter), self.names.offset(entry.name)
            values = values[:, entry.rows] if values.ndim == 3 else values
            values = values.float() + offset if offset else values
            if (module := entry.parameter.rpartition(".")[0]) in factors.folded:
                values = scaled_rows(values, factors.folded[module])
            values = values.to(FLOATS[kind])
        return self.names.in_file_order(entry.name, values).contiguous().view(torch.uint8)


def _weight(model: Any, parameter: str) -> Tensor:
    layer, _, kind = parameter.rpartition(".")
    return stock_weight(model, layer) if kind == "weight" else model.get_parameter(parameter).data
