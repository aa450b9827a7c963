"""What a GGUF file can hold, how large it will be, and writing it with all that goes beside it."""

import math
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.export.fold_scales import CompressedLayers
from zssvd_pl.export.gguf.contents import Contents
from zssvd_pl.export.gguf.described import Described
from zssvd_pl.export.gguf.factors import factors_of
from zssvd_pl.export.gguf.metadata import Metadata, header_size
from zssvd_pl.export.gguf.modelfile import modelfile_path, modelfile_text
from zssvd_pl.export.gguf.special_tokens import chat_templates, stop_ids
from zssvd_pl.export.gguf.template.choosing import template_for, write_projector
from zssvd_pl.export.gguf.template.contents import Templated
from zssvd_pl.export.gguf.template.estimate import Estimated
from zssvd_pl.export.gguf.template.matching import match
from zssvd_pl.export.gguf.writing import PART_BYTES, aligned, file_type, in_parts, main_kind, part_paths, write_parts
from zssvd_pl.export.read_back import require_faithful
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.tensors import tensor_bytes
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_ggml_zssvd import GGMLScheme
from zssvd_pl.portable.layout_zssvd import Layout, Scheme
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import atomic, write_text

_RECIPE = "Run `zssvd fit --config gguf` for this format."
_OUT_OF_RANGE = (
    "Its scales are out of the range of float16, which GGUF has for them; compress it for transformers or vLLM."
)
_BYTES_PER_TOKEN = 40  # about, with its type and its merge
_ALIGNED_ROWS = 16  # as every block has an even number of bytes
_NOT_IN_OLLAMA = "Q2_0"


class GGUFFile(Exporter):
    name, output = "gguf", "model.gguf"
    smaller = (
        "Raise it: llama.cpp's narrowest type takes 2.06 bits, and 4.5 in a "
        "matrix whose rows are no multiple of 256 long."
    )

    def left_out(self, targets: Sequence[Target]) -> Mapping[str, str]:
        template = template_for(self.source, self.options.gguf_template)
        return match(self.source, template).left_out(targets) if template and self.source.is_loaded else {}

    def check(self, targets: Sequence[Target]) -> None:
        source, template = self.source, template_for(self.source, self.options.gguf_template)
        if template is None:
            self._contents: Contents = Described(source, targets)
        elif source.is_loaded:
            self._contents = Templated(source, match(source, template), targets, self.notices.append)
        else:
            self._contents = Estimated(source, targets, self.notices.append)
        self._units = _units(self._contents.layers)

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        kind = self._contents.folding.column_scales_for(target.name)
        fits = not scheme or (isinstance(scheme, GGMLScheme) and scheme.column_scales == kind)
        return "" if fits else f"A GGUF file cannot hold the scheme of {target.name}. {_RECIPE}"

    def arranged(self, target: Target, candidates: Candidates) -> Candidates:
        if (order := self._contents.column_order(target)) is None:
            return candidates
        schemes = [
            replace(one, column_order=order) if isinstance(one, GGMLScheme) else one for one in candidates.schemes
        ]
        return replace(candidates, schemes=schemes)

    def unit(self, target: Target) -> str:
        return self._units.get(target.name, target.name)

    def size(self, layout: Layout, itemsize: int) -> int:
        return aligned(math.prod(layout.shapes()["weight"][0]))

    def other_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        contents = self._contents
        shapes, metadata = contents.shapes, contents.metadata(model, self.notices.append) | file_type("F32")
        sizes = [tensor_bytes(shapes[name], contents.plain_kind(name)) for name in shapes if not contents.layers[name]]
        header = header_size(metadata, {name: len(shape) for name, shape in shapes.items()})
        if "tokenizer.ggml.model" not in metadata:
            self.notices.append("The tokenizer's share of the file is estimated.")
            header += _BYTES_PER_TOKEN * len(model.get_input_embeddings().weight)
        parts = PART_BYTES * len(shapes) if self.options.gguf_split_size else 0
        return sum(map(aligned, [*sizes, header])) + parts + self._padding(targets)

    def write(self, compressed: Compressed, path: Path) -> None:
        file, contents = self._file(path), self._contents
        layers, kinds = (
            CompressedLayers(self.source.model, compressed.snapshot),
            contents.kinds(compressed.snapshot.schemes),
        )
        assert self.source.tokenizer is not None  # or else it raises
        metadata = contents.metadata(self.source.model, self.notices.append) | file_type(
            main_kind(contents.shapes, kinds)
        )
        parts = in_parts(metadata, contents.shapes, kinds, self.options.gguf_split_size)
        self.files, factors = part_paths(file, len(parts)), factors_of(layers, contents.folding)
        with HOST, ExitStack() as stack:
            partials = [stack.enter_context(atomic(part)) for part in self.files]
            write_parts(
                dict(zip(partials, parts, strict=True)),
                metadata,
                contents.shapes,
                kinds,
                lambda name: contents.data(name, kinds[name], layers, factors),
            )
            require_faithful(
                layers,
                contents.folding,
                contents.reader(GGUFFiles(*partials)),
                "the GGUF file",
                _OUT_OF_RANGE,
                compressed.device,
            )
        most = self.options.gguf_split_size
        if most and any(part.stat().st_size > most for part in self.files):
            self.notices.append("A part is larger than --model.gguf_split_size, as a tensor cannot be split.")
        self._write_companions(file, metadata, _NOT_IN_OLLAMA not in kinds.values())

    def commands(self, path: Path) -> list[str]:
        name = re.sub(r"[^a-z0-9.]+", "-", Path(self.source.name).name.lower()).strip("-.")[:60] or "model"
        chat = "llama-cli" if chat_templates(self.source) else "llama-completion"
        files = ["-m", str(self.files[0]), *(["--mmproj", str(self._projector)] if self._projector else [])]
        found = [shlex.join([program, *files]) for program in (chat, "llama-server")]
        if self._modelfile:
            found.append(f"{shlex.join(['ollama', 'create', name, '-f', str(self._modelfile)])} && ollama run {name}")
        return found

    def _write_companions(self, file: Path, metadata: Metadata, for_ollama: bool) -> None:
        source, notice = self.source, self.notices.append
        self._projector = write_projector(
            source, self.options.gguf_template, file.with_name(f"mmproj-{file.name}"), notice
        )
        self._modelfile = modelfile_path(file, self.output) if for_ollama else None
        if self._modelfile is None:
            notice(f"Ollama cannot read the type {_NOT_IN_OLLAMA}, so there is no Modelfile.")
            return
        if len(self.files) > 1:
            notice("Ollama imports a model in parts from version 0.30 on.")
        files = [*self.files, *filter(None, [self._projector])]
        write_text(
            self._modelfile, modelfile_text(files, metadata, source.tokenizer, stop_ids(source, source.model), notice)
        )

    def _padding(self, targets: Sequence[Target]) -> int:
        """At most, for rows of zeros, and for aligning tensors that each have only a part of their layers' rows."""
        shapes, holders = self._contents.shapes, {name: held for name, held in self._contents.layers.items() if held}
        zeros = sum(math.prod(shapes[name]) for name in holders) - sum(t.rows * t.columns for t in targets)
        uneven = [held for name, held in holders.items() if math.prod(shapes[name][:-1]) % _ALIGNED_ROWS]
        return tensor_bytes([max(0, zeros)], "Q8_0") + aligned(1) * len(uneven) * (len(set(uneven)) < len(uneven))

    def _file(self, path: Path) -> Path:
        """A path of another ending is a folder for it."""
        return path if path.suffix.lower() == ".gguf" else path / self.output


def _units(tensors: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """For each layer, one that stands for all with which it shares a tensor, directly or not."""
    members: dict[str, list[str]] = {}
    for layers in filter(None, tensors.values()):
        joined = list(dict.fromkeys(one for layer in layers for one in members.get(layer, [layer])))
        members |= dict.fromkeys(joined, joined)
    return {layer: joined[0] for layer, joined in members.items()}
