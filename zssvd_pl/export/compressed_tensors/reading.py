"""The layers of a compressed-tensors checkpoint, from its files alone."""

import json
import re
from itertools import chain
from pathlib import Path

from zssvd_pl.export.compressed_tensors.packing import expert_layers
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.read_back import Written
from zssvd_pl.model.source.files import SavedTensors
from zssvd_pl.model.source.unpacking import Unpacker
from zssvd_pl.portable.families_zssvd import family_of


class WrittenFolder:
    """transformers may rename modules as it saves them, so they are found by their block's number and what follows."""

    def __init__(self, folder: Path, layers: CompressedLayers, folding: Folding) -> None:
        self._layers, self._folding, self._saved = layers, folding, SavedTensors(folder.glob("*.safetensors"))
        self._unpacker = Unpacker(self._saved, json.loads((folder / "config.json").read_bytes())["quantization_config"])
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
        pieces = (self._unpacker.rows(f"{one}.weight") for one in names)
        return Written(chain.from_iterable(pieces), self._saved.get(f"{names[0]}.bias"))


def _tail(name: str) -> str:
    found = re.search(r"\b\d+\..*", name)
    return re.sub(r"\b[a-z]\w*\.experts\.", "experts.", found[0]) if found else "head"
