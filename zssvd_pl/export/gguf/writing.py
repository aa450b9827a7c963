"""Writing a GGUF model a tensor at a time, as one file or in parts."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import gguf
from gguf import GGUFValue, GGUFValueType
from torch import Tensor

from zssvd_pl.export.gguf.metadata import Metadata, header_size, typed
from zssvd_pl.model.source.gguf.tensors import TYPE_NUMBERS, tensor_bytes

ALIGNMENT = gguf.GGUF_DEFAULT_ALIGNMENT
PART_BYTES = 160  # at most, for what each part says of itself and for its padding
_FILE_TYPES = {label.name: label.value for label in gguf.LlamaFileType} | {"MOSTLY_Q2_0": 41}

Shapes = Mapping[str, tuple[int, ...]]


def aligned(size: int) -> int:
    return int(-(-size // ALIGNMENT) * ALIGNMENT)


def main_kind(shapes: Shapes, kinds: Mapping[str, str]) -> str:
    """That of most weights in the blocks, which llama.cpp's own recipes are named after too."""
    weights: Counter[str] = Counter()
    for name in (name for name in shapes if name.startswith("blk.")):
        weights[kinds[name]] += math.prod(shapes[name])
    return weights.most_common(1)[0][0]


def file_type(kind: str) -> Metadata:
    label = next(name for name in (f"MOSTLY_{kind}", f"MOSTLY_{kind}_M", "ALL_F32") if name in _FILE_TYPES)
    return {"general.file_type": typed(_FILE_TYPES[label])}


def in_parts(metadata: Metadata, shapes: Shapes, kinds: Mapping[str, str], most: int | None) -> list[list[str]]:
    """The tensors of each file. Only one that has a single tensor or the metadata can exceed `most` bytes."""
    parts, size = [list[str]()], header_size(metadata, {}) + PART_BYTES
    for name, shape in shapes.items():
        more = aligned(tensor_bytes(shape, kinds[name])) + header_size({}, {name: len(shape)})
        if most and size + more > most and size > PART_BYTES:
            parts, size = [*parts, []], PART_BYTES
        parts[-1].append(name)
        size += more
    return parts


def part_paths(file: Path, count: int) -> list[Path]:
    numbered = (file.with_name(f"{file.stem}-{number:05d}-of-{count:05d}.gguf") for number in range(1, count + 1))
    return list(numbered) if count > 1 else [file]


def write_parts(
    parts: Mapping[Path, Sequence[str]],
    metadata: Metadata,
    shapes: Shapes,
    kinds: Mapping[str, str],
    data: Callable[[str], Tensor],
) -> None:
    """The first part has the metadata."""
    for number, (path, names) in enumerate(parts.items()):
        counts = {
            "split.no": GGUFValue(number, GGUFValueType.UINT16),
            "split.count": GGUFValue(len(parts), GGUFValueType.UINT16),
            "split.tensors.count": GGUFValue(len(shapes), GGUFValueType.INT32),
        }
        with closing(gguf.GGUFWriter(path, "")) as writer:
            writer.kv_data[0] = ({} if number else metadata) | (counts if len(parts) > 1 else {})
            for name in names:
                size = tensor_bytes(shapes[name], kinds[name])
                writer.add_tensor_info(name, shapes[name], None, size, TYPE_NUMBERS[kinds[name]])  # type: ignore[arg-type]
            writer.write_header_to_file()
            writer.write_kv_data_to_file()
            writer.write_ti_data_to_file()
            assert writer.fout is not None
            writer.write_padding(writer.fout[0], writer.fout[0].tell())  # also where no tensor follows
            for name in names:
                writer.write_tensor_data(data(name).numpy())
