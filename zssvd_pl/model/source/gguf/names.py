"""What llama.cpp calls each of a model's weights, and in which order it has their rows."""

import re
from typing import Any

import gguf
from torch import Tensor

from zssvd_pl.model.source.gguf.architectures import ARCHITECTURES, head_size
from zssvd_pl.portable.families_zssvd import FAMILIES


class Names:
    def __init__(self, config: Any) -> None:
        family = FAMILIES[config.model_type]
        architecture = next(key for key, name in gguf.MODEL_ARCH_NAMES.items() if name == family.gguf)
        self._known = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
        self._offset, self._half = family.norm_offset, head_size(config) // 2
        self._interleaved = ARCHITECTURES[family.gguf].interleaved

    def of(self, parameter: str) -> list[str]:
        """The tensors that share its rows: two for the joined gate and up of experts, none if it has no place."""
        if experts := re.search(r"\.(\d+)\.mlp\.experts\.(\w+)_proj$", parameter):
            return [f"blk.{experts[1]}.ffn_{role}_exps.weight" for role in experts[2].split("_")]
        found = self._known.get_name(parameter.replace("language_model.", ""), (".weight", ".bias"))
        return [found] if found else []

    def offset(self, name: str) -> float:
        """What the file adds to a tensor."""
        return self._offset if name.endswith("norm.weight") else 0.0

    def in_file_order(self, name: str, rows: Tensor) -> Tensor:
        return self._regrouped(name, rows, (2, self._half))

    def in_model_order(self, name: str, rows: Tensor) -> Tensor:
        return self._regrouped(name, rows, (self._half, 2))

    def _regrouped(self, name: str, rows: Tensor, within_head: tuple[int, int]) -> Tensor:
        if not (self._interleaved and name.split(".")[-2] in ("attn_q", "attn_k")):
            return rows
        return rows.unflatten(0, (-1, *within_head)).transpose(1, 2).flatten(0, 2)
