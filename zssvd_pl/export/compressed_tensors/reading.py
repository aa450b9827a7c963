"""The layers of a compressed-tensors checkpoint, from its files alone."""

import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor

from zssvd_pl.export.compressed_tensors.floats import float_rows
from zssvd_pl.export.compressed_tensors.packing import expert_layers
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.read_back import SavedTensors, Written, row_slices
from zssvd_pl.model.source.bit_streams import from_words
from zssvd_pl.portable.families_zssvd import family_of
from zssvd_pl.portable.layout_float_zssvd import FloatLayout


class WrittenFolder:
    """transformers may rename modules as it saves them, so they are found by their block's number and what follows."""

    def __init__(self, folder: Path, layers: CompressedLayers, folding: Folding) -> None:
        self._layers, self._folding, self._saved = layers, folding, SavedTensors(folder)
        packed = [name.removesuffix(".weight_scale") for name in self._saved if name.endswith(".weight_scale")]
        self._packed = {_tail(name): name for name in packed}
        self._stack = next(match[0] for name in packed if (match := re.match(r".*?\.(?=\d+\.)", name)))

    def read(self, name: str) -> Written:
        if name in self._folding.offsets:
            saved = self._stack + _tail(name)
            return Written(
                [self._saved[f"{saved}.weight"].float() + self._folding.offsets[name]], self._saved.get(f"{saved}.bias")
            )
        layout = self._layers.layout(name)
        family = family_of(self._layers.model.config.get_text_config().model_type)
        names = [
            self._packed[_tail(one)]
            for one in (expert_layers(name, layout.scheme.slice[0], family) if layout.scheme.slice else [name])
        ]
        floats = isinstance(layout, FloatLayout)
        pieces = (float_rows(self._saved, one) if floats else self._rows(one, layout.bits) for one in names)
        return Written(chain.from_iterable(pieces), self._saved.get(f"{names[0]}.bias"))

    def _rows(self, layer: str, bits: int) -> Iterator[Tensor]:
        words, scales = self._saved[f"{layer}.weight_packed"], self._saved[f"{layer}.weight_scale"].float()
        rows, columns = self._saved[f"{layer}.weight_shape"].tolist()
        zeros = torch.full_like(scales, 2 ** (bits - 1))
        if f"{layer}.weight_zero_point" in self._saved:
            zeros = from_words(self._saved[f"{layer}.weight_zero_point"].T, bits, rows).T
        for some in row_slices(rows, columns):
            codes = from_words(words[some], bits, columns).unflatten(1, (scales.shape[1], -1))
            yield ((codes - zeros[some, :, None]) * scales[some, :, None]).flatten(1)


def _tail(name: str) -> str:
    found = re.search(r"\b\d+\..*", name)
    return re.sub(r"\b[a-z]\w*\.experts\.", "experts.", found[0]) if found else "head"
