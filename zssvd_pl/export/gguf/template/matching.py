"""Going through a template once: which of the model's rows each tensor holds, and keeping those that hold none."""

import math
import re
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gguf
import numpy
import torch
from torch import Tensor

from zssvd_pl.errors import require
from zssvd_pl.export.gguf.contents import NARROWEST_BLOCK
from zssvd_pl.export.gguf.metadata import Metadata
from zssvd_pl.export.gguf.template.rows import Placement, RowIndex
from zssvd_pl.export.gguf.template.sources import Template, scratch_place
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.files import row_slices
from zssvd_pl.model.source.gguf.tensors import FLOATS, FileTensor, dequantized
from zssvd_pl.model.structure.targets import Target, find_structure
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import explained

SAFE_KIND = "Q8_0"
_SAFE_FROM = 2**16  # numbers; a smaller tensor is not worth any risk
_NEVER_QUANTIZED = re.compile(
    r"altup|laurel|per_layer_model_proj|conv|indexer|hc_|time_mix|rel_b|position"
)  # by llama.cpp
_COPIED = re.compile(r"norm\.(weight|bias)$|ffn_gate_inp\.weight$")  # as they are in the source, or plus one
_MATCHED: weakref.WeakKeyDictionary[SourceModel, dict[Template, "Matched"]] = weakref.WeakKeyDictionary()


def match(source: SourceModel, template: Template) -> "Matched":
    """Once for each source."""
    found = _MATCHED.setdefault(source, {})
    if template not in found:
        with HOST, template.opened(source) as (metadata, tensors):
            matched = Matched(source.model, template, metadata, tensors)
        found[template] = matched
    return found[template]


def safe_kind(name: str, shape: Sequence[int]) -> str | None:
    """For a matrix that is rounded plainly, or None if it should stay as it is."""
    suitable = math.prod(shape) >= _SAFE_FROM and shape[-1] % NARROWEST_BLOCK == 0
    return SAFE_KIND if suitable and not _NEVER_QUANTIZED.search(name) else None


def plainly_rounded(rows: Tensor) -> numpy.ndarray:
    return gguf.quantize(rows.float().numpy(), gguf.GGMLQuantizationType[SAFE_KIND])


class Matched:
    """It does not depend on which layers a run includes.

    Attributes:
        layers: All that could be targets.
        placements: Of the tensors that hold nothing but rows of those.
        kept: The others, as they will be written.
        unfit: The layers that cannot be replaced, each with the reason.
    """

    def __init__(self, model: Any, template: Template, metadata: Metadata, tensors: Iterable[FileTensor]) -> None:
        structure = find_structure(model, embeddings=True)
        self.metadata, self.is_of_source, self.blocks = metadata, template.is_of_source, structure.blocks
        self.layers = {target.name: target for target in structure.targets}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.placements: dict[str, Placement] = {}
        self.kept: dict[str, FileTensor] = {}
        indices: dict[str, RowIndex] = {}
        with explained(scratch_place() or template.path), tempfile.TemporaryFile(dir=scratch_place()) as stash:
            places = {}
            for tensor in tensors:
                self.shapes[tensor.name], scope = tensor.shape, self._scope(tensor.name)
                if scope is not None and scope not in indices:
                    indices[scope] = RowIndex(self._matrices(model, scope))
                is_known = scope is None or self._is_known(model, tensor, scope, indices[scope])
                require(
                    is_known or template.is_of_source,
                    f"{template.path} is of another model, as its {tensor.name} is not among this one's weights. Give "
                    "the file of this very model, or leave out --model.gguf_template after `zssvd converter`.",
                )
                if tensor.name not in self.placements:
                    start, kind = stash.tell(), self._keep(tensor, stash)
                    places[tensor.name] = kind, slice(start, stash.tell())
            stash.write(b"\0")  # an empty file cannot be mapped
            stash.flush()
            held = numpy.memmap(stash, mode="c")
        for name, (kind, place) in places.items():
            self.kept[name] = FileTensor(
                name, kind, self.shapes[name], held[place].reshape(*self.shapes[name][:-1], -1)
            )
        self.unfit = dict(self._unfit())
        require(
            any(target.block and name not in self.unfit for name, target in self.layers.items()),
            "None of the model's matrices is in llama.cpp's view of it, so there is nothing to replace. Compress it "
            "for transformers.",
        )

    def left_out(self, targets: Sequence[Target]) -> dict[str, str]:
        """Those that cannot be replaced, and those that share a tensor with a layer that is not."""
        reasons = {t.name: self.unfit[t.name] for t in targets if t.name in self.unfit}
        names = {target.name for target in targets} - reasons.keys()
        tensors = [{piece.layer for piece in placement.pieces} for placement in self.placements.values()]
        while mixed := {name for layers in tensors if not layers <= names for name in layers & names}:
            reasons |= dict.fromkeys(sorted(mixed), "share a tensor of the file with a layer that is left out")
            names -= mixed
        return reasons

    def vector_like(self, block: str, values: Tensor) -> str | None:
        """The one tensor of a block that has these values."""
        alike = [
            name
            for name, tensor in self.kept.items()
            if tensor.kind == "F32" and self._scope(name) == block and math.prod(tensor.shape) == len(values)
            if torch.equal(tensor.values().flatten(), values)
        ]
        return alike[0] if len(alike) == 1 else None

    def _scope(self, name: str) -> str | None:
        """The block whose weights a tensor may hold; none for those that only predict further tokens."""
        if not (number := re.match(r"blk\.(\d+)\.", name)):
            return name if name in ("token_embd.weight", "output.weight") else ""
        return self.blocks[int(number[1])] if int(number[1]) < len(self.blocks) else None

    def _parameters(self, model: Any, scope: str) -> dict[str, Tensor]:
        if scope in self.blocks:
            return dict(model.get_submodule(scope).named_parameters(prefix=scope))
        inside = tuple(f"{block}." for block in self.blocks)
        return {name: weight for name, weight in model.named_parameters() if not name.startswith(inside)}

    def _matrices(self, model: Any, scope: str) -> dict[str, Tensor]:
        """The embeddings and the head may be equal, so each goes by its name."""
        ends = {"token_embd.weight": model.get_input_embeddings(), "output.weight": model.get_output_embeddings()}
        if scope in ends:
            name = next(name for name, weight in model.named_parameters() if weight is ends[scope].weight)
            return {name.removesuffix(".weight"): ends[scope].weight.data}
        layers = [target for target in self.layers.values() if scope and target.block == scope]
        held = {target.expert_group if target.fused else f"{target.name}.weight" for target in layers}
        others = {name: w.data for name, w in self._parameters(model, scope).items() if w.ndim > 1 and name not in held}
        return {t.name: t.weight(model) for t in layers} | {name: w.flatten(0, -2) for name, w in others.items()}

    def _is_known(self, model: Any, tensor: FileTensor, scope: str, index: RowIndex) -> bool:
        """Whether it is the model's as far as can be told. Notes its placement, if it has one among the layers."""
        if tensor.kind not in ("BF16", "F16") or len(tensor.shape) < 2:
            return self.is_of_source or not _COPIED.search(tensor.name) or self._is_copied(model, tensor, scope)
        values = torch.tensor(tensor.data, device=HOST).view(FLOATS[tensor.kind])
        if placement := index.place(values.flatten(0, -2)):
            if all(piece.layer in self.layers for piece in placement.pieces):
                self.placements[tensor.name] = placement
            return True
        of_experts = tensor.name.endswith("_exps.weight")
        if self.is_of_source and not of_experts:
            return True
        transposed = index.place(values.mT.flatten(0, -2)) is not None  # as the keys of latent attention
        require(
            not (transposed and of_experts),
            f"llama.cpp's converter gives {tensor.name} transposed, so the file would not run. It expects the experts "
            "laid out as the model's publisher has them, which transformers changes when it saves. Start from the "
            "publisher's files, or swap the last two axes of the experts' tensors in yours.",
        )
        return self.is_of_source or transposed

    def _is_copied(self, model: Any, tensor: FileTensor, scope: str) -> bool:
        values = tensor.values().flatten().sort().values
        alike = (w.data.float() for w in self._parameters(model, scope).values() if w.numel() == len(values))
        return any(torch.equal((w + offset).flatten().sort().values, values) for w in alike for offset in (0, 1))

    def _keep(self, tensor: FileTensor, stash: Any) -> str:
        if tensor.kind not in ("BF16", "F16") or len(tensor.shape) < 2 or not safe_kind(tensor.name, tensor.shape):
            stash.write(numpy.ascontiguousarray(tensor.data).data)
            return tensor.kind
        rows = tensor.data.reshape(-1, tensor.data.shape[-1])
        for some in row_slices(len(rows), tensor.shape[-1]):
            stash.write(plainly_rounded(dequantized(rows[some], tensor.kind)).data)
        return SAFE_KIND

    def _unfit(self) -> Iterator[tuple[str, str]]:
        rows, orders = {name: list[Tensor]() for name in self.layers}, {name: set[object]() for name in self.layers}
        for placement in self.placements.values():
            for piece in placement.pieces:
                rows[piece.layer].append(piece.rows)
                orders[piece.layer].add(placement.column_order)
        for name, target in self.layers.items():
            counts = torch.cat(rows[name]).bincount(minlength=target.rows) if rows[name] else None
            if counts is None:
                yield name, "are not in llama.cpp's file as matrices that it can quantize"
            elif (counts != 1).any() or len(orders[name]) > 1:
                yield name, "are not in llama.cpp's file once and whole, with all blocks running one way"
