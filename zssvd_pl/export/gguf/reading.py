"""The layers of a GGUF file that we wrote, as llama.cpp's own library unpacks them."""

from collections.abc import Iterator

import torch
from torch import Tensor

from zssvd_pl.export.gguf.tensors import Entry, TensorTable
from zssvd_pl.export.read_back import Written
from zssvd_pl.model.source.files import row_slices
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.tensors import dequantized
from zssvd_pl.runtime.devices import HOST


class WrittenFile:
    def __init__(self, files: GGUFFiles, tensors: TensorTable) -> None:
        self._file, self._names = files, tensors.names
        self._entries: dict[str, list[Entry]] = {}
        self._biases = {entry.parameter: entry.name for entry in tensors.entries.values()}
        for entry in (entry for entry in tensors.entries.values() if not entry.name.endswith(".bias")):
            for layer in entry.layers or [entry.parameter.removesuffix(".weight")]:
                self._entries.setdefault(layer, []).append(entry)

    def read(self, layer: str) -> Written:
        bias = self._biases.get(f"{layer}.bias")
        rows = (some for entry in self._entries[layer] for some in self._rows(entry, layer))
        return Written(rows, self._names.in_model_order(bias, self._file.values(bias)) if bias else None)

    def _rows(self, entry: Entry, layer: str) -> Iterator[Tensor]:
        if len(entry.shape) == 1:
            yield self._file.values(entry.name)
            return
        tensor = self._file.tensors[entry.name]
        data = tensor.data[entry.layers.index(layer)] if len(entry.shape) == 3 else tensor.data
        order = self._names.in_model_order(entry.name, torch.arange(len(data), device=HOST)).numpy()
        for some in row_slices(len(data), entry.shape[-1]):
            yield dequantized(data[order[some]], tensor.kind)
