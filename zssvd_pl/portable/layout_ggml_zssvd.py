"""The layout that holds llama.cpp's blocks, byte for byte as a GGUF file does."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .codec_ggml_zssvd import BLOCK_TYPES, BlockType
from .layout_rows_zssvd import RowLayout
from .layout_zssvd import Scheme, Shapes


@dataclass(frozen=True, kw_only=True)
class GGMLScheme(Scheme):
    """A full-rank matrix in one block `type`, with that type's codebook if it has one.

    With `column_scales` each column has a factor too, as float32 bits. A GGUF file has it in the layer before.
    With a `column_order` the columns are cut into so many equal runs, and the blocks have the runs in that order.
    """

    layout: str = "ggml"
    type: str
    column_scales: bool | str
    column_order: tuple[int, ...] | None = field(default=None, repr=False)  # saved prices go by the repr


def column_places(order: tuple[int, ...], columns: int, device: torch.device) -> Tensor:
    """For each weight of a row's blocks, its column."""
    return torch.arange(columns, device=device).view(len(order), -1)[torch.tensor(order, device=device)].flatten()


class GGMLLayout(RowLayout):
    name, scheme_type = "ggml", GGMLScheme
    scheme: GGMLScheme
    without_kernel = "only llama.cpp has kernels for these blocks, so run the model.gguf of the same run"

    @property
    def kind(self) -> BlockType:
        return BLOCK_TYPES[self.scheme.type]

    def coded_shapes(self) -> Shapes:
        kind = self.kind
        shapes: Shapes = {"weight": ((self.rows, self.columns // kind.block, kind.size), torch.uint8)}
        if kind.has_codebook:
            shapes["codebook"] = ((kind.top("codes") + 1, kind.vector), torch.int8)
        return shapes

    def coded_rows(self, tensors: Mapping[str, Tensor], rows: Tensor | slice) -> Tensor:
        values = self.kind.values(self.kind.unpack(tensors["weight"][rows]), tensors.get("codebook")).flatten(1)
        if order := self.scheme.column_order:
            values = values.index_select(1, column_places(order, self.columns, values.device).argsort())
        return values
