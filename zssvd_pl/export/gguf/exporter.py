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
from torch import Tensor

from zssvd_pl.errors import ZSSVDError
from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.gguf.factors import factors_of
from zssvd_pl.export.gguf.metadata import Metadata, header_size, model_metadata, typed, with_tokenizer
from zssvd_pl.export.gguf.modelfile import modelfile_path, modelfile_text
from zssvd_pl.export.gguf.reading import WrittenFile
from zssvd_pl.export.gguf.special_tokens import chat_templates, stop_ids
from zssvd_pl.export.gguf.tensors import TensorTable
from zssvd_pl.export.read_back import require_faithful
from zssvd_pl.model.source.gguf.architectures import architecture_of
from zssvd_pl.model.source.gguf.rope import rope_of
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.layout_ggml_zssvd import GGMLScheme
from zssvd_pl.portable.layout_zssvd import Layout, Scheme
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import atomic, write_text

_ALIGNMENT = gguf.GGUF_DEFAULT_ALIGNMENT
_RECIPE = "Run `zssvd fit --config gguf` for this format."
_OUT_OF_RANGE = "Its scales are out of the range of float16, which GGUF has for them; use --config mixed."
_NARROWEST_BLOCK = min(kind.block for kind in BLOCK_TYPES.values())
_BYTES_PER_TOKEN = 40  # about, with its type and its merge


class GGUFFile(Exporter):
    name, output = "gguf", "model.gguf"
    smaller = (
        "Raise it, or use --config mixed for transformers. llama.cpp's narrowest type takes 2.06 bits, and 4.5 in a "
        "matrix whose rows are no multiple of 256 long."
    )

    def check(self, targets: Sequence[Target]) -> None:
        model = self.source.skeleton
        self._architecture, self._targets = architecture_of(self.source.config), targets
        self._tensors = TensorTable(model, targets)
        quantized = [target for target in targets if target.columns % _NARROWEST_BLOCK == 0]
        self._folding = Folding(model, quantized, within_experts=True)

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        fits = not scheme or (
            isinstance(scheme, GGMLScheme) and scheme.column_scales == self._folding.column_scales_for(target.name)
        )
        return "" if fits else f"A GGUF file cannot hold the scheme of {target.name}. {_RECIPE}"

    def unit(self, target: Target) -> str:
        return target.expert_group or target.name

    def size(self, layout: Layout, itemsize: int) -> int:
        return _aligned(math.prod(layout.shapes()["weight"][0]))

    def other_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        """`zssvd plan` may be given a config alone."""
        entries, extras, shapes = self._tensors.entries.values(), self._extra_tensors(), self._shapes()
        sizes = [_bytes(entry.shape, self._tensors.type_of(entry, {})) for entry in entries if not entry.layers]
        try:
            has_tokenizer = self.source.tokenizer is not None
        except ZSSVDError:
            has_tokenizer = False
            self.notices.append("The tokenizer cannot be read, so its share of the file is estimated.")
        header = header_size(
            self._metadata(model, "F32", has_tokenizer), {name: len(shape) for name, shape in shapes.items()}
        )
        header += 0 if has_tokenizer else _BYTES_PER_TOKEN * shapes["token_embd.weight"][0]
        return sum(map(_aligned, [*sizes, header, *(extra.nbytes for extra in extras.values())]))

    def write(self, compressed: Compressed, path: Path) -> None:
        file, model, schemes = self._file(path), self.source.model, compressed.snapshot.schemes
        tensors, layers = TensorTable(model, self._targets), CompressedLayers(model, compressed.snapshot)
        shapes, factors = self._shapes(), factors_of(layers, self._folding)
        kinds = dict.fromkeys(shapes, "F32") | {
            name: tensors.type_of(entry, schemes) for name, entry in tensors.entries.items()
        }
        metadata = self._metadata(model, _main_type(shapes, kinds))
        with HOST, atomic(file) as partial:
            with closing(gguf.GGUFWriter(partial, self._architecture.name)) as writer:
                _write_header(writer, metadata, shapes, kinds)
                for name, entry in tensors.entries.items():
                    writer.write_tensor_data(tensors.data(entry, kinds[name], layers, factors).numpy())
                for extra in self._extra_tensors().values():
                    writer.write_tensor_data(extra.numpy())
            require_faithful(layers, self._folding, WrittenFile(partial, tensors).read, "the GGUF file", _OUT_OF_RANGE)
        text = modelfile_text(file, metadata, self.source.tokenizer, stop_ids(self.source, model), self.notices.append)
        write_text(modelfile_path(file, self.output), text)

    def commands(self, path: Path) -> list[str]:
        file = self._file(path)
        name = re.sub(r"[^a-z0-9.]+", "-", Path(self.source.name).name.lower()).strip("-.")[:60] or "model"
        chat = "llama-cli" if chat_templates(self.source) else "llama-completion"
        create = shlex.join(["ollama", "create", name, "-f", str(modelfile_path(file, self.output))])
        return [shlex.join([program, "-m", str(file)]) for program in (chat, "llama-server")] + [
            f"{create} && ollama run {name}"
        ]

    def _file(self, path: Path) -> Path:
        """A path of another ending is a folder for it."""
        return path if path.suffix.lower() == ".gguf" else path / self.output

    def _metadata(self, model: Any, main_type: str, has_tokenizer: bool = True) -> Metadata:
        labels = gguf.LlamaFileType.__members__
        label = next(
            labels[name] for name in (f"MOSTLY_{main_type}", f"MOSTLY_{main_type}_M", "ALL_F32") if name in labels
        )
        found = model_metadata(self.source, model, self._architecture, self._shapes())
        found["general.file_type"] = typed(int(label))
        return with_tokenizer(found, self.source, model, self.notices.append) if has_tokenizer else found

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        shapes = {name: entry.shape for name, entry in self._tensors.entries.items()}
        return shapes | {name: tuple(extra.shape) for name, extra in self._extra_tensors().items()}

    def _extra_tensors(self) -> dict[str, Tensor]:
        """Those that are no weights of the model."""
        if files := self.source.gguf_files:
            return {name: files.values(name) for name in files.tensors if name.startswith("rope_")}
        return rope_of(self.source.config.get_text_config(), self._architecture)[1]


def _main_type(shapes: dict[str, tuple[int, ...]], kinds: dict[str, str]) -> str:
    """That of most weights in the blocks, which llama.cpp's own recipes are named after too."""
    weights: Counter[str] = Counter()
    for name in (name for name in shapes if name.startswith("blk.")):
        weights[kinds[name]] += math.prod(shapes[name])
    return weights.most_common(1)[0][0]


def _write_header(
    writer: gguf.GGUFWriter, metadata: Metadata, shapes: dict[str, tuple[int, ...]], kinds: dict[str, str]
) -> None:
    for key, entry in metadata.items():
        if key != "general.architecture":
            writer.add_key_value(key, entry.value, entry.type, entry.sub_type)
    for name, shape in shapes.items():
        writer.add_tensor_info(name, shape, None, _bytes(shape, kinds[name]), gguf.GGMLQuantizationType[kinds[name]])  # type: ignore[arg-type]
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()


def _aligned(size: int) -> int:
    return int(-(-size // _ALIGNMENT) * _ALIGNMENT)


def _bytes(shape: Sequence[int], kind: str) -> int:
    block, size = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[kind]]
    return math.prod(shape) // block * size
