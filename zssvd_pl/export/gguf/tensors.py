"""Which of a model's weights make up each tensor of a GGUF file, and what happens to them on the way."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import gguf
import torch
from torch import Tensor

from zssvd_pl.compression.weights import Snapshot
from zssvd_pl.errors import require
from zssvd_pl.model.dense import stored_tensors
from zssvd_pl.model.gguf.families import OTHER_WAY, Family, head_size
from zssvd_pl.model.structure import Target, stock_weight
from zssvd_pl.portable.ggml_types_zssvd import BLOCK_TYPES
from zssvd_pl.portable.ggml_zssvd import GGMLLayout
from zssvd_pl.portable.layouts_zssvd import Form

_READERS = {"attn_norm": ("attn_q", "attn_k", "attn_v", "attn_qkv"), "ffn_norm": ("ffn_gate", "ffn_up", "ffn_gate_inp")}
_ALWAYS_FLOAT32 = ("ffn_gate_inp", "position_embd")
_FLOATS = {torch.float32: "F32", torch.float16: "F16", torch.bfloat16: "BF16"}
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

    @property
    def role(self) -> str:
        return self.name.split(".")[-2]

    def beside(self, role: str, kind: str = "weight") -> str:
        """The name of another tensor in the same block."""
        return ".".join([*self.name.split(".")[:-2], role, kind])


class Tensors:
    """`model` may be a skeleton, unless `data` is asked for."""

    def __init__(self, model: Any, family: Family, targets: Sequence[Target]) -> None:
        self._model, self._family, self._config = model, family, model.config.get_text_config()
        self.entries = {entry.name: entry for entry in self._entries(targets)}
        self._columns = {target.name: target.columns for target in targets}
        self._holder = {layer: entry for entry in self.entries.values() for layer in entry.layers}

    def _entries(self, targets: Sequence[Target]) -> Iterator[Entry]:
        architecture = next(own for own, name in gguf.MODEL_ARCH_NAMES.items() if name == self._family.architecture)
        names, holders = gguf.get_tensor_name_map(architecture, self._config.num_hidden_layers), dict[str, list[str]]()
        for target in targets:
            holders.setdefault(target.expert_group or f"{target.name}.weight", []).append(target.name)
        for parameter, tensor in stored_tensors(self._model).items():
            layers, shape = tuple(holders.get(parameter, ())), tuple(tensor.shape)
            if _NOT_LANGUAGE.search(parameter):
                continue
            if experts := re.search(r"\.(\d+)\.mlp\.experts\.(\w+)_proj$", parameter):
                require(
                    len(layers) in (0, len(tensor)), f"A GGUF file holds {parameter} whole; include all its experts."
                )
                roles = experts[2].split("_")
                count = shape[1] // len(roles)
                for number, role in enumerate(roles):
                    name, rows = f"blk.{experts[1]}.ffn_{role}_exps.weight", slice(number * count, (number + 1) * count)
                    yield Entry(name, parameter, (shape[0], count, shape[2]), layers, rows)
                continue
            found = names.get_name(parameter.replace("language_model.", ""), (".weight", ".bias"))
            require(found, f"llama.cpp has no place for {parameter}. {OTHER_WAY}")
            yield Entry(str(found), parameter, tuple(self._weight(parameter).shape), layers, slice(None))

    def scales_for(self, layer: str) -> str | bool:
        """The column scales that a layer can have, since a tensor before it takes them over."""
        entry = self._holder[layer]
        if entry.role in ("ffn_down", "ffn_down_exps"):
            up = self.entries[entry.beside(entry.role.replace("down", "up"))]
            gated = (
                entry.beside(entry.role.replace("down", "gate")) in self.entries or up.shape[-2] == 2 * entry.shape[-1]
            )
            return "own" if gated and self._is_quantized(up) else False
        readers = next((roles for roles in _READERS.values() if entry.role in roles), ())
        others = [self.entries[name] for name in map(entry.beside, readers) if name in self.entries]
        return "shared" if others and all(map(self._is_quantized, others)) else False

    def _is_quantized(self, entry: Entry) -> bool:
        return bool(entry.layers) and entry.shape[-1] % min(kind.block for kind in BLOCK_TYPES.values()) == 0

    def type_of(self, entry: Entry, forms: Mapping[str, Form]) -> str:
        if entry.layers and entry.layers[0] in forms:
            return str(forms[entry.layers[0]]["type"])
        narrow = len(entry.shape) > 1 and entry.role not in _ALWAYS_FLOAT32
        return _FLOATS.get(self._model.dtype, "F32") if narrow else "F32"

    def data(self, entry: Entry, snapshot: Snapshot) -> Tensor:
        """Its bytes, a row of them for each of its rows."""
        kind, factors = self.type_of(entry, snapshot.forms), self._taken_over(entry, snapshot)
        if kind in BLOCK_TYPES:
            values = torch.stack([snapshot.tensors[f"{layer}.weight"][entry.rows] for layer in entry.layers])
            if factors is not None:
                values = BLOCK_TYPES[kind].rescaled(values, factors.view(*values.shape[:2], 1, 1))
            values = values.view(*entry.shape[:-1], -1)
        else:
            values = self._weight(entry.parameter)
            values = values[:, entry.rows] if values.ndim == 3 else values
            values = values.to(next(dtype for dtype, name in _FLOATS.items() if name == kind))
            if entry.role.endswith("norm") and entry.name.endswith("weight"):
                values = values + self._family.norm_offset
            values = values if factors is None else values * factors.view(values.shape)
        if self._family.interleaved and entry.role in ("attn_q", "attn_k"):
            values = values.unflatten(0, (-1, 2, head_size(self._config) // 2)).transpose(1, 2).flatten(0, 2)
        return values.contiguous().view(torch.uint8)

    def _taken_over(self, entry: Entry, snapshot: Snapshot) -> Tensor | None:
        """The factors on its outputs, [layers, outputs], which are the column scales of what reads them."""
        roles = _READERS.get(entry.role, (entry.role.replace("up", "down"),) if "ffn_up" in entry.role else ())
        readers = (self.entries[name].layers for name in map(entry.beside, roles) if name in self.entries)
        found = [
            [_column_scales(layer, self._columns[layer], snapshot) for layer in layers] for layers in readers if layers
        ]
        stacked = [torch.stack(scales) for own in found if (scales := [one for one in own if one is not None])]
        if not stacked:
            return None
        require(
            all(torch.equal(own, stacked[0]) for own in stacked),
            f"The layers that read {entry.name} differ in their column scales; run `zssvd fit --config gguf` again.",
        )
        outputs = entry.shape[-2] if len(entry.shape) > 1 else entry.shape[0]
        return torch.nn.functional.pad(stacked[0], (outputs - stacked[0].shape[1], 0), value=1)  # a gate comes first

    def _weight(self, parameter: str) -> Tensor:
        layer, _, kind = parameter.rpartition(".")
        return stock_weight(self._model, layer, {}) if kind == "weight" else self._model.get_parameter(parameter).data


def _column_scales(layer: str, columns: int, snapshot: Snapshot) -> Tensor | None:
    if layer not in snapshot.forms:
        return None
    layout = GGMLLayout(1, columns, snapshot.forms[layer])
    return layout.column_scales({key: snapshot.tensors[f"{layer}.{key}"] for key in layout.shapes()})
