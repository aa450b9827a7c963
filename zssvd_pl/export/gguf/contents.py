"""What a model's GGUF file holds. We describe some families ourselves, and for the others a template does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.gguf.factors import Factors
from zssvd_pl.export.gguf.metadata import Metadata
from zssvd_pl.export.read_back import Written
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES

NARROWEST_BLOCK = min(kind.block for kind in BLOCK_TYPES.values())

Notice = Callable[[str], None]


class Contents(ABC):
    """For one choice of targets.

    Attributes:
        shapes: Of all tensors, in the file's order.
        layers: For each tensor, the targets whose rows it has.
    """

    folding: Folding
    shapes: dict[str, tuple[int, ...]]
    layers: dict[str, tuple[str, ...]]

    @abstractmethod
    def plain_kind(self, name: str) -> str:
        """A tensor's type where it holds no compressed layer."""

    @abstractmethod
    def metadata(self, model: Any, notice: Notice) -> Metadata:
        """All but the file's type. `model` may be the skeleton, and the tokenizer is left out if it cannot be read."""

    @abstractmethod
    def data(self, name: str, kind: str, layers: CompressedLayers, factors: Factors) -> Tensor:
        """A tensor's bytes."""

    @abstractmethod
    def reader(self, files: GGUFFiles) -> Callable[[str], Written]:
        """Of the layers and norms in the files that were written."""

    def column_order(self, target: Target) -> tuple[int, ...] | None:
        return None

    def kinds(self, schemes: Mapping[str, Any]) -> dict[str, str]:
        return {
            name: str(schemes[layers[0]].type) if layers and layers[0] in schemes else self.plain_kind(name)
            for name, layers in self.layers.items()
        }


def folded_blocks(layers: CompressedLayers, name: str, factors: Factors) -> Tensor:
    """A layer's [rows, blocks, bytes], once it has taken over the column scales of the layer after it."""
    blocks, on_last_rows = layers.tensors(name)["weight"], factors.of_blocks(name)
    if on_last_rows is None:
        return blocks
    on_all_rows = torch.nn.functional.pad(on_last_rows, (len(blocks) - len(on_last_rows), 0), value=1)
    rescaled: Tensor = layers.layout(name).kind.rescaled(blocks, on_all_rows[:, None, None])
    return rescaled
