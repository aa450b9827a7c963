"""Rows of codes as gapless streams of int32, lowest bits first, as vLLM and MLX read them."""

import torch
from torch import Tensor


def to_words(codes: Tensor, bits: int) -> Tensor:
    """Older versions of compressed-tensors leave gaps at 3, 5, 6 and 7 bits, so this does not go through it."""
    starts = torch.arange(codes.shape[1], device=codes.device) * bits
    pieces = []
    for some in codes.split(max(1, 2**22 // codes.shape[1])):
        words = some.new_zeros(len(some), -(-codes.shape[1] * bits // 32), dtype=torch.int64)
        words.index_add_(1, starts // 32, some.long() << starts % 32)
        words[:, 1:] += words[:, :-1] >> 32
        pieces.append(words.int())
    return torch.cat(pieces)


def from_words(words: Tensor, bits: int, count: int) -> Tensor:
    """As float32."""
    low = words.long() & 0xFFFFFFFF
    pairs = low | torch.nn.functional.pad(low[:, 1:], (0, 1)) << 32
    starts = torch.arange(count, device=words.device) * bits
    return (pairs[:, starts // 32] >> starts % 32 & 2**bits - 1).float()
