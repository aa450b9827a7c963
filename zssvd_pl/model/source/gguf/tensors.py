"""The tensors of a GGUF file. The `gguf` library lacks the type Q2_0, which is added here."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gguf
import numpy
import torch
from torch import Tensor

from zssvd_pl.errors import ZSSVDError
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.runtime.devices import HOST

FLOATS = {"F32": torch.float32, "F16": torch.float16, "BF16": torch.bfloat16}
TYPE_NUMBERS = {kind.name: kind.value for kind in gguf.GGMLQuantizationType} | {"Q2_0": 42}
_SIZES = {kind.name: sizes for kind, sizes in gguf.GGML_QUANT_SIZES.items()} | {"Q2_0": (64, 18)}


class FileTensor(NamedTuple):
    """`shape` counts numbers, with the length of a row last, and `data` has the bytes of each row."""

    name: str
    kind: str
    shape: tuple[int, ...]
    data: numpy.ndarray

    def values(self) -> Tensor:
        return dequantized(self.data, self.kind)


def tensor_bytes(shape: Sequence[int], kind: str) -> int:
    block, size = _SIZES[kind]
    return math.prod(shape) // block * size


def float_kind(dtype: torch.dtype) -> str:
    return next((kind for kind, same in FLOATS.items() if same == dtype), "F32")


def dequantized(data: numpy.ndarray, kind: str) -> Tensor:
    """In float32, by llama.cpp's own library wherever that can."""
    if kind == "Q2_0":
        blocks, codec = torch.tensor(data, device=HOST).unflatten(-1, (-1, _SIZES[kind][1])), BLOCK_TYPES[kind]
        return codec.values(codec.unpack(blocks), None).flatten(-2)
    try:
        return torch.tensor(gguf.dequantize(data, gguf.GGMLQuantizationType[kind]), dtype=torch.float32, device=HOST)
    except NotImplementedError as error:
        raise ZSSVDError(f"The gguf library cannot unpack the type {kind}; use another file.") from error


class OpenFile(gguf.GGUFReader):
    """Shows the library each tensor as plain bytes, so that it need not know the type."""

    def _build_tensors(self, start_offs: int, fields: list[Any]) -> None:
        self.held, kinds = list[FileTensor](), {number: kind for kind, number in TYPE_NUMBERS.items()}
        for field in fields:
            *_, lengths, number, offset = field.parts
            shape, kind, start = tuple(lengths.tolist()[::-1]), kinds[int(number[0])], int(start_offs + offset[0])
            data = self.data[start : start + tensor_bytes(shape, kind)]
            self.held.append(
                FileTensor(field.name, kind, shape, data.reshape(*shape[:-1], tensor_bytes(shape[-1:], kind)))
            )
