"""A bitshift trellis (QTIP; Tseng et al., arXiv 2406.11235): each tile of 16 x 16 weights is one circular bit stream.

Weight t, counted row by row, is a function of the 16 bits from bit floor(t rate) on. That function is arithmetic, so no
decoder needs a table: a product with a multiplier, whose trailing zeros drop the bits beyond the window, and then a
polynomial that gives the evenly spread hashes about a normal distribution.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .codec_packing_zssvd import rotate

TILE = 16
_WINDOWS = 2**16
SIGNS = 0x9E3779B97F4A7C15  # a bit for each of 64 channels


def levels_of(windows: Tensor, code: Tensor) -> Tensor:
    """u (slope + u^8 / 2) for the hash u in (-1, 1) of int32 windows. `code` is the multiplier and 2^15 slope."""
    hashes = (windows * (code[0] & 0x7FFF).int()).bitwise_or_(1).bitwise_left_shift_(16)
    u = hashes.float().mul_(2.0**-31)
    return u.square().square_().square_().mul_(0.5).add_((code[1] & 0x3FFF).float() / 2**15).mul_(u)


def offsets(sixteenths: int, length: int, device: torch.device) -> Tensor:
    """The first bit of each weight's window, and of the one after the last."""
    return torch.arange(length + 1, device=device) * sixteenths // TILE


def pack_streams(symbols: Tensor, sixteenths: int) -> Tensor:
    """uint8 [rows / 16, words, 2 * columns / 16], from the bits [rows, columns] that each window leaves behind."""
    starts, packed = offsets(sixteenths, TILE * TILE, symbols.device)[:-1], []
    for strips in symbols.unflatten(0, (-1, TILE)).split(max(1, 2**18 // symbols.shape[1])):
        tiles = strips.unflatten(2, (-1, TILE)).transpose(2, 3).flatten(1, 2).int() << (starts % 16).int()[:, None]
        words = tiles.new_zeros(len(tiles), sixteenths, tiles.shape[2]).index_add_(1, starts // 16, tiles)
        words += (words >> 16).roll(1, 1)
        packed.append(torch.stack([words & 255, words >> 8 & 255], 3).flatten(2).byte())
    return torch.cat(packed)


def windows_of(packed: Tensor) -> Tensor:
    """int32 [rows of tiles, 256, tiles in a row]"""
    starts, words = offsets(packed.shape[1], TILE * TILE, packed.device)[:-1], _words(packed)
    pairs = words.roll(-1, 1).bitwise_left_shift_(16).bitwise_or_(words)
    return pairs.index_select(1, starts // 16).bitwise_right_shift_((starts % 16).int()[:, None]) & 0xFFFF


def decode_strips(packed: Tensor, code: Tensor) -> Tensor:
    """All rows of some rows of tiles."""
    windows = windows_of(packed)
    if windows.numel() > 16 * _WINDOWS:  # a table then takes fewer passes
        table = levels_of(torch.arange(_WINDOWS, dtype=torch.int32, device=packed.device), code)
        levels = table.index_select(0, windows.flatten())
    else:
        levels = levels_of(windows, code)
    return levels.view(len(packed) * TILE, TILE, -1).transpose(1, 2).flatten(1)


def decode_rows(packed: Tensor, code: Tensor, rows: Tensor) -> Tensor:
    count = packed.shape[1]
    starts = offsets(count, TILE * TILE, packed.device)[:-1].view(TILE, TILE)[rows % TILE]
    low, high = (_words(packed[rows[:, None] // TILE, (starts // 16 + more) % count]) for more in (0, 1))
    windows = (low | high << 16) >> (starts % 16).int()[..., None] & 0xFFFF
    return levels_of(windows, code).transpose(1, 2).flatten(1)


def padded_to(count: int, group: int) -> int:
    """Whole tiles, and whole groups of a rotation."""
    return -(-count // max(TILE, group)) * max(TILE, group)


def rotated_in(x: Tensor, group: int) -> Tensor:
    """The last dimension of a float32 tensor in the terms of the codes: padded, with its signs, and rotated."""
    x = pad(x, (0, padded_to(x.shape[-1], group) - x.shape[-1]))
    return rotate(x * signs_of(x), group) if group > 1 else x


def rotated_back(x: Tensor, group: int, count: int) -> Tensor:
    return (rotate(x, group) * signs_of(x) if group > 1 else x)[..., :count]


def signs_of(like: Tensor) -> Tensor:
    places = torch.arange(like.shape[-1], device=like.device) % 64
    return 1 - 2 * (torch.full_like(places, SIGNS - 2**64) >> places & 1).to(like.dtype)


def _words(packed: Tensor) -> Tensor:
    return packed[..., 1::2].int().bitwise_left_shift_(8).bitwise_or_(packed[..., ::2])
