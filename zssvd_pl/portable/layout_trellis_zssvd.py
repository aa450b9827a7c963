"""The layout of trellis coding."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .codec_packing_zssvd import decode_scales, encode_scales
from .codec_streams_zssvd import TILE, decode_rows, decode_strips, padded_to, rotated_back, rotated_in
from .kernel_piecewise_zssvd import PIECE_NUMBERS, piecewise_product, times_pieces
from .layout_coded_zssvd import CodedLayout, Described
from .layout_zssvd import Scheme, Shapes, Tensors

GROUPS = (1, 16, 32, 64, 128)


@dataclass(frozen=True, kw_only=True)
class TrellisScheme(Scheme):
    """The layer's inputs are scaled and then rotated in runs of `group`, and its outputs are rotated in runs of
    `row_group` and then scaled. Nothing is done between two factors."""

    layout: str = "trellis"
    group: int
    row_group: int


class TrellisLayout(CodedLayout):
    """The full-rank matrix, or two factors, as streams of `bits` for each weight, in sixteenths."""

    name, scheme_type = "trellis", TrellisScheme
    scheme: TrellisScheme

    def __init__(self, rows: int, columns: int, scheme: TrellisScheme) -> None:
        super().__init__(rows, columns, scheme)
        self.words, self.last = round(TILE * self.bits), list(self.sizes)[-1]
        self.key = (rows, columns, self.rank, self.words, scheme.group, scheme.row_group)
        aligned = self.words == TILE * self.bits and self.key[2] % TILE == 0
        if not (aligned and 1 <= self.bits <= 8 and {*self.key[4:]} <= {*GROUPS}):
            raise ValueError(f"The model is damaged: no trellis layer has the scheme {scheme}.")

    @classmethod
    def of_key(cls, key: Sequence[int]) -> "TrellisLayout":
        rows, columns, rank, words, group, row_group = key
        return cls(rows, columns, TrellisScheme(rank=rank or None, bits=words / TILE, group=group, row_group=row_group))

    def groups(self, name: str) -> tuple[int, int]:
        """Of a matrix's rows and of its columns."""
        return self.scheme.row_group if name == self.last else 1, self.scheme.group if name == "weight" else 1

    def coded_shape(self, name: str) -> tuple[int, int]:
        rows, columns = map(padded_to, self.sizes[name], self.groups(name))
        return rows, columns

    def shapes(self) -> Shapes:
        shapes: Shapes = {}
        for name in self.sizes:
            rows, columns = self.coded_shape(name)
            shapes[name] = ((rows // TILE, self.words, 2 * columns // TILE), torch.uint8)
        for side, count in (("input", self.columns), ("output", self.rows)):
            shapes |= {f"{side}_scale": ((count,), torch.uint8), f"{side}_grid": ((2,), torch.int64)}
        return shapes | {"code": ((2,), torch.int64)}

    def described(self, name: str) -> Described:
        row_group, group = self.groups(name)
        outputs = ("output_scale", "output_grid") if name == self.last else ("", "")
        inputs = ("input_scale", "input_grid") if name == "weight" else ()
        settings = (*self.sizes[name], self.words, group, 0, 1, row_group)
        return Described(settings, (name, *outputs, "code", *inputs), self.coded_shape(name), finished=True)

    def scales(self, tensors: Mapping[str, Tensor], side: str) -> Tensor:
        """Of the `input` or the `output`."""
        return decode_scales(tensors[f"{side}_scale"], tensors[f"{side}_grid"])

    def stored_scales(self, side: str, scales: Tensor) -> Tensors:
        return dict(zip((f"{side}_scale", f"{side}_grid"), encode_scales(scales), strict=True))

    def matrices(self, tensors: Mapping[str, Tensor], dtype: torch.dtype) -> list[Tensor]:
        found = []
        for name, (rows, _) in self.sizes.items():
            pieces, row_group = [], self.groups(name)[0]
            scales = self.scales(tensors, "output") if name == self.last else tensors[name].new_ones(rows)
            for piece in self._pieces(tensors, name, torch.float32):
                row_scales, scales = scales[: len(piece)], scales[len(piece) :]
                piece = rotated_back(piece.T, row_group, len(row_scales)).T * row_scales[:, None]
                pieces.append(self._from_inputs(piece, tensors, name).to(dtype))
            found.append(torch.cat(pieces).contiguous())
        return found

    def apply(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        y = rotated_in(x.float() * self.scales(tensors, "input"), self.scheme.group)
        for name in self.sizes:
            y = piecewise_product(y, partial(self._pieces, tensors, name))
        return (rotated_back(y, self.scheme.row_group, self.rows) * self.scales(tensors, "output")).to(x.dtype)

    def transposed_product(self, y: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        x = rotated_in(y.float() * self.scales(tensors, "output"), self.scheme.row_group)
        for name in reversed(self.sizes):
            x = times_pieces(x, self._pieces(tensors, name, x.dtype))
        return self._from_inputs(x, tensors, "weight").to(y.dtype)

    def finish_transposed(self, y: Tensor, tensors: Mapping[str, Tensor], name: str) -> Tensor:
        return rotated_in(y * self.scales(tensors, "output") if name == self.last else y, self.groups(name)[0]) / 2**15

    def prepare_transposed(self, x: Tensor, tensors: Mapping[str, Tensor], name: str) -> Tensor:
        return self._from_inputs(x.unflatten(-1, (TILE, -1)).transpose(-1, -2).flatten(-2), tensors, name)

    def lookup(self, tensors: Mapping[str, Tensor], rows: Tensor) -> Tensor:
        if self.rank or self.scheme.row_group > 1:
            return super().lookup(tensors, rows)
        scales = decode_scales(tensors["output_scale"][rows], tensors["output_grid"])
        return (
            self._from_inputs(decode_rows(tensors["weight"], tensors["code"], rows), tensors, "weight")
            * scales[:, None]
        )

    def _from_inputs(self, x: Tensor, tensors: Mapping[str, Tensor], name: str) -> Tensor:
        """Its last dimension from the terms of a matrix's coded columns into those of its inputs."""
        x = rotated_back(x, self.groups(name)[1], self.sizes[name][1])
        return x * self.scales(tensors, "input") if name == "weight" else x

    def _pieces(self, tensors: Mapping[str, Tensor], name: str, dtype: torch.dtype) -> Iterator[Tensor]:
        """The levels, in whole groups of rows."""
        numbers = PIECE_NUMBERS // 4 if tensors[name].is_cpu else 4 * PIECE_NUMBERS  # a GPU waits for its launches
        strips = max(1, numbers // self.coded_shape(name)[1] // GROUPS[-1]) * GROUPS[-1] // TILE
        for some in tensors[name].split(strips):
            yield decode_strips(some, tensors["code"]).to(dtype)
