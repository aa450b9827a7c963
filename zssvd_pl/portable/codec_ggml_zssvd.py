"""The block types of llama.cpp's GGUF files: where each bit of a block lies, and what the fields stand for."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

Place = Callable[[int], int]  # from an entry's number to the place of its lowest bit in the block
Fields = dict[str, Tensor]  # each [..., entries]: `d` and `dmin` in float32, the others as integers from zero


class Field(NamedTuple):
    """So many entries, each put together from pieces (bits, place), the lowest first. No piece crosses a byte."""

    entries: int
    pieces: tuple[tuple[int, Place], ...]


def _run(byte: int, bits: int, stride: int = 1) -> tuple[int, Place]:
    """From `byte` on. Each `stride` bytes take that many entries in their lowest bits, then the next, and so on."""
    per_byte = 8 // bits
    return bits, lambda i: 8 * (byte + i // (stride * per_byte) * stride + i % stride) + i // stride % per_byte * bits


def _field(entries: int, *pieces: tuple[int, Place]) -> Field:
    return Field(entries, pieces)


@dataclass(frozen=True, eq=False)
class BlockType:
    """A weight is d * (scale_unit * scales + scale_start) * level - dmin * mins, with one of each per sub-block.

    Its level is `codes - zero`, or an entry of the codebook's vector number `codes`, with its sign.

    Attributes:
        halves: The bytes at which the float16 `d` and `dmin` start.
        vector: The weights that one code stands for.
        wraps: The fields that are stored as int8, so with their top bit turned over.
    """

    name: str
    block: int
    size: int
    sub_block: int
    halves: Mapping[str, int]
    fields: Mapping[str, Field]
    zero: int = 0
    scale_start: float = 0.0
    scale_unit: float = 1.0
    has_codebook: bool = False
    vector: int = 1
    wraps: tuple[str, ...] = ()

    def top(self, field: str) -> int:
        return int(2 ** sum(bits for bits, _ in self.fields[field].pieces)) - 1

    @property
    def even_signs(self) -> bool:
        """Of each eight signs the last is not stored: it makes the number of negative ones even."""
        return "signs" in self.fields and self.fields["signs"].entries < self.block

    def pack(self, fields: Mapping[str, Tensor]) -> Tensor:
        """To uint8 [..., size]."""
        blocks = fields["d"].new_zeros(*fields["d"].shape[:-1], self.size, dtype=torch.uint8)
        for name, byte in self.halves.items():
            blocks[..., byte : byte + 2] = fields[name].half().contiguous().view(torch.uint8)
        for name in self.fields:
            values = fields[name].short() ^ 128 if name in self.wraps else fields[name].short()
            if name == "signs" and self.even_signs:
                values = values.unflatten(-1, (-1, 8))[..., :7].flatten(-2)
            for bits, bytes_, shift in _places(self, name, blocks.device):
                blocks.index_add_(-1, bytes_, (values & (2**bits - 1)).byte() << shift)
                values = values >> bits
        return blocks

    def block_scales(self, blocks: Tensor) -> Fields:
        return {name: _half_at(blocks, byte) for name, byte in self.halves.items()}

    def unpack(self, blocks: Tensor) -> Fields:
        fields = self.block_scales(blocks)
        for name in self.fields:
            values, low = torch.zeros((), dtype=torch.int16, device=blocks.device), 0
            for bits, bytes_, shift in _places(self, name, blocks.device):
                values, low = (
                    values | (blocks.index_select(-1, bytes_) >> shift & (2**bits - 1)).short() << low,
                    low + bits,
                )
            if name == "signs" and self.even_signs:
                seven = values.unflatten(-1, (-1, 7))
                values = torch.cat([seven, seven.sum(-1, keepdim=True, dtype=values.dtype) & 1], -1).flatten(-2)
            fields[name] = values ^ 128 if name in self.wraps else values
        return fields

    def scales(self, fields: Mapping[str, Tensor]) -> Tensor:
        """Of each sub-block."""
        return (
            fields["d"] * (fields["scales"] * self.scale_unit + self.scale_start) if "scales" in fields else fields["d"]
        )

    def mins(self, fields: Mapping[str, Tensor]) -> Tensor:
        """What is subtracted in each sub-block. A block without sub-blocks stores what is added."""
        return fields["dmin"] * fields["mins"] if "mins" in fields else -fields["dmin"]

    def levels(self, fields: Mapping[str, Tensor], codebook: Tensor | None) -> Tensor:
        """[..., sub-blocks, weights], in float32."""
        if codebook is None:
            levels = fields["codes"].float().sub_(self.zero)
        else:
            levels = torch.nn.functional.embedding(fields["codes"].int(), codebook.float()).flatten(-2)
        if "signs" in fields:
            levels.mul_(1 - 2 * fields["signs"])
        return levels.unflatten(-1, (-1, self.sub_block))

    def values(self, fields: Mapping[str, Tensor], codebook: Tensor | None) -> Tensor:
        """[..., block], in float32."""
        values = self.levels(fields, codebook).mul_(self.scales(fields)[..., None])
        return (values.sub_(self.mins(fields)[..., None]) if "dmin" in fields else values).flatten(-2)

    def rescaled(self, blocks: Tensor, factors: Tensor) -> Tensor:
        """Blocks whose weights are `factors` [..., 1] times as large, but for rounding."""
        blocks = blocks.clone()
        for byte in self.halves.values():
            scaled = (_half_at(blocks, byte) * factors).clamp(-65504, 65504)
            blocks[..., byte : byte + 2] = scaled.half().view(torch.uint8)
        return blocks


def _half_at(blocks: Tensor, byte: int) -> Tensor:
    return blocks[..., byte : byte + 2].clone(memory_format=torch.contiguous_format).view(torch.float16).float()


@functools.cache
def _bit_places(kind: BlockType, name: str) -> list[tuple[int, list[int]]]:
    entries, pieces = kind.fields[name]
    return [(bits, [place(entry) for entry in range(entries)]) for bits, place in pieces]


def _places(kind: BlockType, name: str, device: torch.device) -> list[tuple[int, Tensor, Tensor]]:
    """For each piece its bits, and each entry's byte and shift."""
    places = ((bits, torch.tensor(positions, device=device)) for bits, positions in _bit_places(kind, name))
    return [(bits, positions // 8, (positions % 8).byte()) for bits, positions in places]


def _sevens(first: int, stride: int, per_word: int) -> Field:
    """Seven signs for each eight weights, in words that start at the bit `first` and lie `stride` bits apart."""
    return _field(224, (1, lambda i: first + i // (7 * per_word) * stride + i % (7 * per_word)))


_D, _BOTH = {"d": 0}, {"d": 0, "dmin": 2}
_SIX_BITS = {  # the scales and mins of Q4_K and Q5_K, in bytes 4 to 15
    "scales": _field(8, (4, lambda i: 8 * (4 + i if i < 4 else 8 + i)), (2, lambda i: 8 * i + (36 if i < 4 else 6))),
    "mins": _field(8, (4, lambda i: 8 * (8 + i) + (0 if i < 4 else 4)), (2, lambda i: 8 * i + (68 if i < 4 else 38))),
}


def _vector_type(name: str, size: int, sub_block: int, vector: int, unit: float, **fields: Field) -> BlockType:
    return BlockType(name, 256, size, sub_block, _D, fields, 0, unit, 2 * unit, has_codebook=True, vector=vector)


_TYPES = [
    BlockType("Q2_0", 64, 18, 64, _D, {"codes": _field(64, _run(2, 2))}, zero=1),
    BlockType("Q4_0", 32, 18, 32, _D, {"codes": _field(32, _run(2, 4, 16))}, zero=8),
    BlockType("Q4_1", 32, 20, 32, _BOTH, {"codes": _field(32, _run(4, 4, 16))}),
    BlockType("Q5_0", 32, 22, 32, _D, {"codes": _field(32, _run(6, 4, 16), _run(2, 1))}, zero=16),
    BlockType("Q5_1", 32, 24, 32, _BOTH, {"codes": _field(32, _run(8, 4, 16), _run(4, 1))}),
    BlockType("Q8_0", 32, 34, 32, _D, {"codes": _field(32, _run(2, 8))}, zero=128, wraps=("codes",)),
    BlockType("IQ4_NL", 32, 18, 32, _D, {"codes": _field(32, _run(2, 4, 16))}, has_codebook=True),
    BlockType(
        *("Q2_K", 256, 84, 16, {"d": 80, "dmin": 82}),
        {
            "codes": _field(256, _run(16, 2, 32)),
            "scales": _field(16, (4, lambda i: 8 * i)),
            "mins": _field(16, (4, lambda i: 8 * i + 4)),
        },
    ),
    BlockType(
        *("Q3_K", 256, 110, 16, {"d": 108}),
        {"codes": _field(256, _run(32, 2, 32), _run(0, 1, 32)), "scales": _field(16, _run(96, 4, 8), _run(104, 2, 4))},
        *(4, -32),
    ),
    BlockType("Q4_K", 256, 144, 32, _BOTH, {"codes": _field(256, _run(16, 4, 32)), **_SIX_BITS}),
    BlockType("Q5_K", 256, 176, 32, _BOTH, {"codes": _field(256, _run(48, 4, 32), _run(16, 1, 32)), **_SIX_BITS}),
    BlockType(
        *("Q6_K", 256, 210, 16, {"d": 208}),
        {"codes": _field(256, _run(0, 4, 64), _run(128, 2, 32)), "scales": _field(16, _run(192, 8))},
        *(32, -128),
        wraps=("scales",),
    ),
    BlockType(
        *("IQ4_XS", 256, 136, 32, _D),
        {"codes": _field(256, _run(8, 4, 16)), "scales": _field(8, _run(4, 4), _run(2, 2))},
        *(0, -32),
        has_codebook=True,
    ),
    _vector_type(
        *("IQ3_S", 110, 32, 4, 1),
        codes=_field(64, _run(2, 8), _run(66, 1)),
        signs=_field(256, _run(74, 1)),
        scales=_field(8, _run(106, 4)),
    ),
    _vector_type(
        *("IQ3_XXS", 98, 32, 4, 1 / 4),
        codes=_field(64, _run(2, 8)),
        signs=_sevens(8 * 66, 32, 4),
        scales=_field(8, (4, lambda i: 8 * 66 + 32 * i + 28)),
    ),
    _vector_type(
        *("IQ2_S", 82, 16, 8, 1 / 8),
        codes=_field(32, _run(2, 8), _run(66, 2)),
        signs=_field(256, _run(34, 1)),
        scales=_field(16, _run(74, 4)),
    ),
    _vector_type(
        *("IQ2_XS", 74, 16, 8, 1 / 8),
        codes=_field(32, (8, lambda i: 16 + 16 * i), (1, lambda i: 24 + 16 * i)),
        signs=_sevens(25, 16, 1),
        scales=_field(16, _run(66, 4)),
    ),
    _vector_type(
        *("IQ2_XXS", 66, 32, 8, 1 / 8),
        codes=_field(32, (8, lambda i: 16 + 64 * (i // 4) + 8 * (i % 4))),
        signs=_sevens(48, 64, 4),
        scales=_field(8, (4, lambda i: 76 + 64 * i)),
    ),
]
BLOCK_TYPES = {kind.name: kind for kind in _TYPES}
