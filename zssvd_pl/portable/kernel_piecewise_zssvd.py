"""Products with a quantized matrix that is unpacked some rows at a time, so that no large one is ever whole."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear

PIECE_NUMBERS = 2**22  # stays in a CPU's last cache


def row_pieces(rows: int, columns: int, device: torch.device) -> list[Tensor | None]:
    """The indices of each piece's rows; None is all of them."""
    count = max(1, PIECE_NUMBERS // columns)
    return [None] if rows <= count else list(torch.arange(rows, device=device).split(count))


def piecewise_product(x: Tensor, pieces: Callable[[torch.dtype], Iterator[Tensor]]) -> Tensor:
    """x @ W.T for a W that is unpacked some rows at a time."""
    return _PiecewiseProduct.apply(x, pieces) if x.requires_grad else _times(x, pieces(x.dtype))


def times_pieces(y: Tensor, pieces: Iterator[Tensor]) -> Any:
    """y @ W"""
    total, start = 0, 0
    for piece in pieces:
        total, start = total + y[..., start : start + len(piece)] @ piece, start + len(piece)  # type: ignore[assignment]
    return total


def _times(x: Tensor, pieces: Iterator[Tensor]) -> Tensor:
    outputs = [linear(x, piece) for piece in pieces]
    return outputs[0] if len(outputs) == 1 else torch.cat(outputs, -1)


class _PiecewiseProduct(torch.autograd.Function):
    """Unpacks again for the backward pass, so that fine-tuning holds no unpacked weights either."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, pieces: Callable[[torch.dtype], Iterator[Tensor]]) -> Tensor:
        ctx.pieces = pieces
        return _times(x, pieces(x.dtype))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Any, None]:
        return times_pieces(gradients[0], ctx.pieces(gradients[0].dtype)), None
