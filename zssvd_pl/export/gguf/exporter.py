"""What a GGUF file can hold, how large it will be, and writing it with all that goes beside it."""

import math
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.errors import Caveat, Loss
from zssvd_pl.export.base import Compressed, Exporter, Product
from zssvd_pl.export.fold_scales import CompressedLayers
from zssvd_pl.export.gguf.contents import Contents
from zssvd_pl.export.gguf.described import Described
from zssvd_pl.export.gguf.factors import factors_of
from zssvd_pl.export.gguf.honoured import losses_in_llama_cpp, losses_of_architecture
from zssvd_pl.export.gguf.metadata import Metadata, header_size
from zssvd_pl.export.gguf.modelfile import Ollama, modelfile_path, unnamable_stops
from zssvd_pl.export.gguf.special_tokens import chat_templates
from zssvd_pl.export.gguf.template.choosing import checkout_for, template_for
from zssvd_pl.export.gguf.template.contents import Templated
from zssvd_pl.export.gguf.template.estimate import Estimated
from zssvd_pl.export.gguf.template.matching import match
from zssvd_pl.export.gguf.template.projector import projector_of
from zssvd_pl.export.gguf.template.sources import Template
from zssvd_pl.export.gguf.writing import PART_BYTES, aligned, file_type, in_parts, main_kind, part_paths, write_parts
from zssvd_pl.export.read_back import require_faithful
from zssvd_pl.export.source_adapters import ENDING
from zssvd_pl.model.source.dense import stop_ids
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
    name, output, library = "gguf", "model.gguf", "gguf"
    remark = (
        "A name such as `Q4_K_M` gives about the size of that recipe of llama.cpp's. The types within a file are "
        "our own mix, chosen for each tensor by what it would lose."
    )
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
        self.notices += self._losses(template)

    def _losses(self, template: Template | None) -> Iterator[str]:
        source, named = self.source, self.options.gguf_template
        if not source.gguf_files:  # or llama.cpp runs the source alike
            yield from losses_in_llama_cpp(source.skeleton, checkout_for(named) if template else None)
        if template and source.is_loaded:
            yield from losses_of_architecture(
                source.skeleton, match(source, template).metadata["general.architecture"].value
            )
        if template is None and source.is_loaded and (unused := source.unused):
            yield f"llama.cpp has no use for {len(unused)} tensors, such as {min(unused)}; they are left out."
        if trouble := projector_of(source, named).trouble:
            yield Loss(f"The model will not see, as it has no mmproj file. {trouble}", "vision")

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
        else:
            self.notices += unnamable_stops(self.source.tokenizer, stop_ids(model, self.source.tokenizer))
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
        self._scales = None
        if scales := self.note_scales(contents.folding, factors.folded):
            self._scales = file.with_suffix(ENDING)
            with atomic(self._scales) as partial:
                partial.write_bytes(scales)
        self._write_companions(file, metadata, _NOT_IN_OLLAMA not in kinds.values())

    @classmethod
    def occupied(cls, path: Path) -> list[Path]:
        file = cls._file(path)
        parts = re.compile(rf"{re.escape(file.stem)}-\d{{5}}-of-\d{{5}}\.gguf")
        names = (
            file.name,
            f"mmproj-{file.name}",
            file.stem + ENDING,
            *([] if file.name == cls.output else [f"{file.stem}.Modelfile"]),
        )
        return sorted(one for one in file.parent.glob("*") if one.name in names or parts.fullmatch(one.name))

    def commands(self, place: str) -> list[str]:
        return self._commands(Path(self.source.name).name, self.files[0], self._projector, self._modelfile)

    def published(self, path: Path, stem: str, tag: str) -> Product:
        name, projector = f"{stem}-{tag}", f"mmproj-{stem}-F16.gguf"
        parts = [part.name for part in part_paths(Path(f"{name}.gguf"), len(self.files))]
        files: dict[str, Path | str] = dict(zip(parts, self.files, strict=True))
        files |= {projector: self._projector} if self._projector else {}
        commands = self._commands(name, parts[0], projector, f"{name}.Modelfile")
        if self._ollama:
            files |= {f"{name}.Modelfile": self._ollama.modelfile(list(files)), **self._ollama.hub_files()}
            commands.append(f"ollama run hf.co/OWNER/REPOSITORY:{tag.rpartition('-')[2]}  # from the hub")
        files |= {name + ENDING: self._scales} if self._scales else {}
        size = sum(file.stat().st_size for file in self.files)
        return Product(parts[0], files, size, self.remark + self.on_adapters, commands)

    def _commands(self, name: str, first: Any, projector: Any, modelfile: Any) -> list[str]:
        """For its files under these names, as far as it has written them."""
        name = re.sub(r"[^a-z0-9._]+", "-", name.lower())[-60:].strip("-._") or "model"  # as Ollama takes it
        chat = "llama-cli" if chat_templates(self.source) else "llama-completion"
        files = ["-m", str(first), *(["--mmproj", str(projector)] if self._projector else [])]
        context, sequences, narrow = self.options.context, self.options.sequences, self.options.kv_cache == "8bit"
        files += ["-ctk", "q8_0", "-ctv", "q8_0", "-fa", "on"] if narrow else []
        server = (["-c", str(context * sequences)] if context else []) + (
            ["-np", str(sequences)] if sequences > 1 else []
        )
        found = [
            shlex.join([chat, *files, *(["-c", str(context)] if context else [])]),
            shlex.join(["llama-server", *files, *server]),
        ]
        if self._ollama:
            settings = [f"OLLAMA_NUM_PARALLEL={sequences}"] if sequences > 1 else []
            settings += ["OLLAMA_FLASH_ATTENTION=1", "OLLAMA_KV_CACHE_TYPE=q8_0"] if narrow else []
            found += [" ".join([*settings, "ollama serve"])] if settings else []
            found.append(f"{shlex.join(['ollama', 'create', name, '-f', str(modelfile)])} && ollama run {name}")
        return found

    def _write_companions(self, file: Path, metadata: Metadata, for_ollama: bool) -> None:
        source, notice = self.source, self.notices.append
        self._projector = None
        if made := projector_of(source, self.options.gguf_template).file:
            self._projector = file.with_name(f"mmproj-{file.name}")
            with atomic(self._projector) as partial:
                shutil.copyfile(made, partial)
        self._modelfile, self._ollama = modelfile_path(file, self.output), None
        if not for_ollama:
            notice(Caveat(f"Ollama cannot read the type {_NOT_IN_OLLAMA}, so there is no Modelfile."))
            return
        if len(self.files) > 1:
            notice(Caveat("Ollama imports a model in parts from version 0.30 on."))
        self._ollama = Ollama.of(metadata, source.tokenizer, stop_ids(source.model, source.tokenizer), notice)
        self._ollama.parameters.update({"num_ctx": self.options.context} if self.options.context else {})
        names = [one.name for one in (*self.files, self._projector) if one]
        write_text(self._modelfile, self._ollama.modelfile(names))

    def _padding(self, targets: Sequence[Target]) -> int:
        """At most, for rows of zeros, and for aligning tensors that each have only a part of their layers' rows."""
        shapes, holders = self._contents.shapes, {name: held for name, held in self._contents.layers.items() if held}
        zeros = sum(math.prod(shapes[name]) for name in holders) - sum(t.rows * t.columns for t in targets)
        uneven = [held for name, held in holders.items() if math.prod(shapes[name][:-1]) % _ALIGNED_ROWS]
        return tensor_bytes([max(0, zeros)], "Q8_0") + aligned(1) * len(uneven) * (len(set(uneven)) < len(uneven))

    @classmethod
    def _file(cls, path: Path) -> Path:
        """A path of another ending is a folder for it."""
        return path if path.suffix.lower() == ".gguf" else path / cls.output


def _units(tensors: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """For each layer, one that stands for all with which it shares a tensor, directly or not."""
    members: dict[str, list[str]] = {}
    for layers in filter(None, tensors.values()):
        joined = list(dict.fromkeys(one for layer in layers for one in members.get(layer, [layer])))
        members |= dict.fromkeys(joined, joined)
    return {layer: joined[0] for layer, joined in members.items()}
