"""What a GGUF file can hold, how large it will be, and writing it a tensor at a time."""

import math
import re
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor

from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.export.gguf.metadata import Metadata, header_size, metadata_of, typed
from zssvd_pl.export.gguf.tensors import Tensors
from zssvd_pl.model.gguf.families import family_of
from zssvd_pl.model.gguf.rope import rope_of
from zssvd_pl.model.structure import Target
from zssvd_pl.portable.ggml_zssvd import GGMLLayout
from zssvd_pl.portable.layouts_zssvd import Form, Layout
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import atomic, write_text

_ALIGNMENT = gguf.GGUF_DEFAULT_ALIGNMENT
_RECIPE = "Run `zssvd fit --config gguf` for this format."
_MODELFILE_MARK = "# Written by zssvd_pl"


class GGUFFile(Exporter):
    name, output = "gguf", "model.gguf"
    smaller = (
        "Raise it, or use --config mixed for transformers. llama.cpp's narrowest type takes 2.06 bits, and 4.5 in a "
        "matrix whose rows are no multiple of 256 long."
    )

    def check(self, targets: Sequence[Target]) -> None:
        self._family = family_of(self.source.config)
        self._tensors, self._targets = Tensors(self.source.skeleton, self._family, targets), targets
        self._metadata(self.source.skeleton, "F32")

    def objection(self, target: Target, form: Form | None) -> str:
        fits = not form or (
            form["layout"] == GGMLLayout.name and form["column_scales"] == self._tensors.scales_for(target.name)
        )
        return "" if fits else f"A GGUF file cannot hold the form of {target.name}. {_RECIPE}"

    def unit(self, target: Target) -> str:
        return target.expert_group or target.name

    def size(self, layout: Layout, itemsize: int) -> int:
        return _aligned(math.prod(layout.shapes()["weight"][0]))

    def other_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        entries, extras = self._tensors.entries, self._extra_tensors()
        dimensions = {name: len(entry.shape) for name, entry in entries.items()} | dict.fromkeys(extras, 1)
        sizes = [_bytes(own.shape, self._tensors.type_of(own, {})) for own in entries.values() if not own.layers]
        sizes += [header_size(self._metadata(model, "F32"), dimensions), *(extra.nbytes for extra in extras.values())]
        return sum(map(_aligned, sizes))

    def write(self, compressed: Compressed, path: Path) -> None:
        file, snapshot = self._file(path), compressed.snapshot
        tensors, extras = Tensors(self.source.model, self._family, self._targets), self._extra_tensors()
        listed = {name: (own.shape, tensors.type_of(own, snapshot.forms)) for name, own in tensors.entries.items()}
        listed |= {name: (tuple(extra.shape), "F32") for name, extra in extras.items()}
        weights: Counter[str] = Counter()
        for shape, kind in listed.values():
            weights[kind] += math.prod(shape)
        metadata = self._metadata(self.source.model, weights.most_common(1)[0][0])
        with HOST, atomic(file) as partial, closing(gguf.GGUFWriter(partial, self._family.architecture)) as writer:
            for key, own in metadata.items():
                if key != "general.architecture":
                    writer.add_key_value(key, own.value, own.type, own.sub_type)
            for name, (shape, kind) in listed.items():
                writer.add_tensor_info(name, shape, None, _bytes(shape, kind), gguf.GGMLQuantizationType[kind])  # type: ignore[arg-type]
            writer.write_header_to_file()
            writer.write_kv_data_to_file()
            writer.write_ti_data_to_file()
            for entry in tensors.entries.values():
                writer.write_tensor_data(tensors.data(entry, snapshot).numpy())
            for extra in extras.values():
                writer.write_tensor_data(extra.numpy())
        write_text(_modelfile(file), _modelfile_text(file, metadata))

    def commands(self, path: Path) -> list[str]:
        file = self._file(path)
        name = re.sub(r"[^a-z0-9.]+", "-", Path(self.source.name).name.lower()).strip("-.")[:60] or "model"
        chat = "llama-cli" if self.source.tokenizer.chat_template else "llama-completion"
        create = shlex.join(["ollama", "create", name, "-f", str(_modelfile(file))])
        return [shlex.join([program, "-m", str(file)]) for program in (chat, "llama-server")] + [
            f"{create} && ollama run {name}"
        ]

    def _file(self, path: Path) -> Path:
        """A path of another ending is a folder for it."""
        return path if path.suffix.lower() == ".gguf" else path / self.output

    def _metadata(self, model: Any, main_type: str) -> Metadata:
        kinds = gguf.LlamaFileType.__members__
        named = next(
            kinds[name] for name in (f"MOSTLY_{main_type}", f"MOSTLY_{main_type}_M", "ALL_F32") if name in kinds
        )
        own = {"general.architecture": typed(self._family.architecture), "general.file_type": typed(int(named))}
        return own | metadata_of(self.source, model, self._family)

    def _extra_tensors(self) -> dict[str, Tensor]:
        """Those that are no weights of the model."""
        if not self.source.gguf_file:
            return rope_of(self.source.config.get_text_config(), self._family)[1]
        theirs = gguf.GGUFReader(self.source.gguf_file).tensors
        return {own.name: torch.tensor(own.data, device=HOST).float() for own in theirs if own.name.startswith("rope_")}


def _aligned(size: int) -> int:
    return int(-(-size // _ALIGNMENT) * _ALIGNMENT)


def _bytes(shape: Sequence[int], kind: str) -> int:
    block, size = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[kind]]
    return math.prod(shape) // block * size


def _modelfile(file: Path) -> Path:
    """One that somebody else wrote is left alone."""
    usual = file.with_name("Modelfile")
    ours = not usual.exists() or usual.read_bytes().startswith(_MODELFILE_MARK.encode())
    return usual if ours and file.name == GGUFFile.output else file.with_suffix(".Modelfile")


def _modelfile_text(file: Path, metadata: Metadata) -> str:
    """Ollama takes the chat template from the file itself."""
    tokens = metadata["tokenizer.ggml.tokens"].value
    keys = (f"tokenizer.ggml.{name}_token_id" for name in ("eos", "eot", "eom"))
    stops = dict.fromkeys(tokens[metadata[key].value] for key in keys if key in metadata)
    lines = [_MODELFILE_MARK, f'FROM "./{file.name}"' if " " in file.name else f"FROM ./{file.name}"]
    lines += [f'PARAMETER stop "{stop}"' for stop in stops if re.fullmatch(r'[^"\s\\]+', stop)]
    return "\n".join(lines) + "\n"
