"""The layers of a pack-quantized checkpoint, from its files alone."""

import re
from collections.abc import Iterator
from pathlib import Path

import torch
from safetensors import safe_open
from torch import Tensor

from zssvd_pl.export.compressed_tensors.packing import expert_layers
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.read_back import Written, row_slices
from zssvd_pl.portable.families_zssvd import family_of
from zssvd_pl.runtime.devices import HOST


class WrittenFolder:
    """transformers may rename modules as it saves them, so they are found by their block's number and what follows."""

    def __init__(self, folder: Path, layers: CompressedLayers, folding: Folding) -> None:
        self._layers, self._folding, self._files = layers, folding, dict[str, Path]()
        for file in folder.glob("*.safetensors"):
            with safe_open(file, "pt") as tensors:
                self._files |= dict.fromkeys(tensors.keys(), file)
        packed = [name.removesuffix(".weight_packed") for name in self._files if name.endswith(".weight_packed")]
        self._packed = {_tail(name): name for name in packed}
        self._stack = next(match[0] for name in packed if (match := re.match(r".*?\.(?=\d+\.)", name)))

    def read(self, name: str) -> Written:
        if name in self._folding.offsets:
            saved = self._stack + _tail(name)
            return Written([self._tensor(f"{saved}.weight").float() + self._folding.offsets[name]], self._bias(saved))
        layout = self._layers.layout(name)
        family = family_of(self._layers.model.config.get_text_config().model_type)
        names = [
            self._packed[_tail(one)]
            for one in (expert_layers(name, layout.scheme.slice[0], family) if layout.scheme.slice else [name])
        ]
        return Written((rows for saved in names for rows in self._rows(saved, layout.bits)), self._bias(names[0]))

    def _rows(self, layer: str, bits: int) -> Iterator[Tensor]:
        words, scales = self._tensor(f"{layer}.weight_packed"), self._tensor(f"{layer}.weight_scale").float()
        rows, columns = self._tensor(f"{layer}.weight_shape").tolist()
        zeros = torch.full_like(scales, 2 ** (bits - 1))
        if f"{layer}.weight_zero_point" in self._files:
            zeros = _codes(self._tensor(f"{layer}.weight_zero_point").T, bits, rows).T
        for some in row_slices(rows, columns):
            codes = _codes(words[some], bits, columns).unflatten(1, (scales.shape[1], -1))
            yield ((codes - zeros[some, :, None]) * scales[some, :, None]).flatten(1)

    def _bias(self, layer: str) -> Tensor | None:
        return self._tensor(f"{layer}.bias") if f"{layer}.bias" in self._files else None

    def _tensor(self, name: str) -> Tensor:
        with HOST, safe_open(self._files[name], "pt") as tensors:
            return tensors.get_tensor(name)


def _tail(name: str) -> str:
    found = re.search(r"\b\d+\..*", name)
    return re.sub(r"\b[a-z]\w*\.experts\.", "experts.", found[0]) if found else "head"


def _codes(words: Tensor, bits: int, count: int) -> Tensor:
    """From rows that are gapless streams of int32."""
    low = words.long() & 0xFFFFFFFF
    pairs = low | torch.nn.functional.pad(low[:, 1:], (0, 1)) << 32
    starts = torch.arange(count, device=words.device) * bits
    return (pairs[:, starts // 32] >> starts % 32 & 2**bits - 1).float()
