"""The contents of a GGUF file that follows a template."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.gguf.contents import NARROWEST_BLOCK, Contents, Notice, folded_blocks
from zssvd_pl.export.gguf.factors import Factors
from zssvd_pl.export.gguf.general import general_metadata, name_for
from zssvd_pl.export.gguf.metadata import Metadata, typed
from zssvd_pl.export.gguf.template.matching import SAFE_KIND, Matched, plainly_rounded, safe_kind
from zssvd_pl.export.gguf.template.rows import Piece
from zssvd_pl.export.read_back import Written
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.files import row_slices
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.tensors import FLOATS, dequantized, float_kind, tensor_bytes
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.layout_ggml_zssvd import column_places
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.sizes import format_size


class Templated(Contents):
    """`targets` must have none of those that `Matched.left_out` names."""

    def __init__(self, source: SourceModel, matched: Matched, targets: Sequence[Target], notice: Notice) -> None:
        self._source, self._matched, self.shapes = source, matched, matched.shapes
        names, self._pieces = {target.name for target in targets}, dict[str, list[tuple[str, Piece]]]()
        self.layers = dict.fromkeys(self.shapes, ())
        for name, placement in matched.placements.items():
            self.layers[name] = tuple(piece.layer for piece in placement.pieces if piece.layer in names)
            for piece in placement.pieces:
                self._pieces.setdefault(piece.layer, []).append((name, piece))
        self._vectors: dict[str, str] = {}  # the tensor for each parameter of a norm that takes over scales
        probed = Folding.probed(source.skeleton, [t for t in targets if t.columns % NARROWEST_BLOCK == 0], True)
        self.folding = probed.only(partial(self._can_rewrite, probed))
        self._norms = {tensor: parameter.rpartition(".")[0] for parameter, tensor in self._vectors.items()}
        if plain := [name for name in self.shapes if not self.layers[name] and self.plain_kind(name) == SAFE_KIND]:
            size = format_size(sum(tensor_bytes(self.shapes[name], SAFE_KIND) for name in plain))
            notice(
                f"{len(plain)} tensors cannot be calibrated, such as {plain[0]}. The file has them rounded plainly to "
                f"{SAFE_KIND}, in {size}, which the scores leave out."
            )

    def column_order(self, target: Target) -> tuple[int, ...] | None:
        return self._matched.placements[self._pieces[target.name][0][0]].column_order

    def plain_kind(self, name: str) -> str:
        matched = self._matched
        if name in matched.kept:
            return matched.kept[name].kind
        unfit = any(piece.layer in matched.unfit for piece in matched.placements[name].pieces)
        return (unfit and safe_kind(name, self.shapes[name])) or float_kind(self._source.model.dtype)

    def metadata(self, model: Any, notice: Notice) -> Metadata:
        """The converter would name a model from the hub after its cache's folder."""
        found = dict(self._matched.metadata)
        if self._matched.is_of_source:
            found |= general_metadata(self._source, model, self.shapes)
            tokens = found["tokenizer.ggml.tokens"].value if "tokenizer.ggml.tokens" in found else []
            found["general.name"] = typed(name_for(found["general.name"].value, self._source.tokenizer, tokens, notice))
        return found

    def data(self, name: str, kind: str, layers: CompressedLayers, factors: Factors) -> Tensor:
        if tensor := self._matched.kept.get(name):
            if (scales := factors.folded.get(self._norms.get(name, ""))) is None:
                return torch.from_numpy(tensor.data)
            return tensor.values().flatten() * scales
        shape, (pieces, order) = self.shapes[name], self._matched.placements[name]
        data = torch.zeros(math.prod(shape[:-1]), tensor_bytes(shape[-1:], kind), dtype=torch.uint8, device=HOST)
        for piece in pieces:
            if piece.layer in layers.names:
                blocks = folded_blocks(layers, piece.layer, factors)[piece.rows]
                if piece.factors is not None:
                    blocks = BLOCK_TYPES[kind].rescaled(blocks, piece.factors[:, None, None])
                data[piece.places] = blocks.flatten(1)
                continue
            weight = self._matched.layers[piece.layer].weight(layers.model)
            for some in row_slices(len(piece.rows), shape[-1]):
                rows = weight[piece.rows[some]].float()
                rows = rows if piece.factors is None else rows * piece.factors[some, None]
                rows = rows if order is None else rows[:, column_places(order, shape[-1], HOST)]
                narrow = torch.from_numpy(plainly_rounded(rows)) if kind == SAFE_KIND else rows.to(FLOATS[kind])
                data[piece.places[some]] = narrow.contiguous().view(torch.uint8)
        return data

    def reader(self, files: GGUFFiles) -> Callable[[str], Written]:
        def read(name: str) -> Written:
            if name in self.folding.offsets:
                weight, bias = (self._vectors.get(f"{name}.{key}") for key in ("weight", "bias"))
                return Written([files.values(str(weight)).flatten()], files.values(bias).flatten() if bias else None)
            return Written(self._rows(files, self._matched.layers[name]), self._bias(name))

        return read

    def _rows(self, files: GGUFFiles, layer: Target) -> Iterator[Tensor]:
        """In the model's order of rows and columns."""
        order = self.column_order(layer)
        for some in row_slices(layer.rows, layer.columns):
            rows = torch.empty(min(some.stop, layer.rows) - some.start, layer.columns, dtype=torch.float32, device=HOST)
            for name, piece in self._pieces[layer.name]:
                tensor, within = files.tensors[name], (piece.rows >= some.start) & (piece.rows < some.stop)
                if within.any():
                    data = tensor.data.reshape(-1, tensor.data.shape[-1])[piece.places[within].numpy()]
                    values = dequantized(data, tensor.kind)
                    rows[piece.rows[within] - some.start] = (
                        values if piece.factors is None else values / piece.factors[within, None]
                    )
            yield rows if order is None else rows[:, column_places(order, layer.columns, HOST).argsort()]

    def _bias(self, layer: str) -> Tensor | None:
        """The template's stays as it is."""
        in_experts = self._matched.layers[layer].fused
        return None if in_experts else getattr(self._source.model.get_submodule(layer), "bias", None)

    def _can_rewrite(self, probed: Folding, producer: str) -> bool:
        """A layer must have no bias, and each of a norm's vectors must be one tensor of its block."""
        if producer not in probed.offsets:
            return self._bias(producer) is None
        block = next(block for block in self._matched.blocks if producer.startswith(f"{block}."))
        found = {}
        for key, weight in self._source.model.get_submodule(producer).named_parameters(recurse=False):
            values = weight.data.float() + (probed.offsets[producer] if key == "weight" else 0.0)
            if (tensor := self._matched.vector_like(block, values)) is None:
                return False
            found[f"{producer}.{key}"] = tensor
        self._vectors |= found
        return True
