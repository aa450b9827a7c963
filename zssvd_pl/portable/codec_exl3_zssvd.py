"""EXL3, the trellis format of turboderp's exllamav3. Read from its end, a tile's ring of bits is one of our streams.

Its matrix is diag(svh) H Q H diag(suh), where H turns runs of 128 channels and Q holds the levels of the windows.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from .codec_packing_zssvd import rotate
from .codec_streams_zssvd import TILE, windows_of
from .kernel_piecewise_zssvd import PIECE_NUMBERS

RUN = 128
MUL1 = 0x83DCD12D
_HASHES = {"mul1": (MUL1, 0), "mcg": (0xCBAC1FED, 0), "3inst": (89226354, 64248484)}


def exl3_levels(device: torch.device, codebook: str = "mul1") -> Tensor:
    """For each window, in float16 as its kernels compute them."""
    hashes = torch.arange(2**16, device=device) * _HASHES[codebook][0] + _HASHES[codebook][1]
    if codebook == "mul1":
        total = torch.stack([hashes >> shift & 255 for shift in (0, 8, 16, 24)]).sum(0)
        return ((1024 + total).float() * (887 / 2**17) - 10.3828125).half()
    low, high = (((hashes >> shift & 0x8FFF) ^ 0x3B60).short().view(torch.float16) for shift in (0, 16))
    return low + high


def stream_order(device: torch.device) -> Tensor:
    """Which weight of a tile, counted row by row, each window of a stream stands for. It suits tensor cores."""
    place = TILE * TILE - 1 - torch.arange(TILE * TILE, device=device)
    return TILE * (place // 32 + 8 * (place // 4 % 2)) + 2 * (place // 8 % 4) + place % 2 + 8 * (place // 2 % 2)


def rings_of(packed: Tensor) -> Tensor:
    """int16 [columns / 16, rows / 16, words], from what `pack_streams` gives."""
    return _reversed(packed.view(torch.int16).permute(2, 0, 1))


def exl3_rows(rings: Tensor, across: Tensor, down: Tensor, codebook: str = "mul1") -> Iterator[Tensor]:
    """In float32, some runs at a time. The padding is still there."""
    levels, places = exl3_levels(rings.device, codebook).float(), stream_order(rings.device).argsort()
    count = RUN * max(1, PIECE_NUMBERS // len(across) // RUN)
    for some, scales in zip(rings.split(count // TILE, 1), down.split(count), strict=True):
        windows = windows_of(_reversed(some).permute(1, 2, 0).contiguous().view(torch.uint8)).index_select(1, places)
        coded = levels.index_select(0, windows.flatten()).view(len(scales), TILE, -1).mT.flatten(1)
        yield rotate(rotate(coded, RUN).T, RUN).T * scales.float()[:, None] * across.float()


def _reversed(words: Tensor) -> Tensor:
    return words.unflatten(-1, (-1, 2)).flip(-2).flatten(-2).contiguous()
