"""A layer's routed experts, each as two `Piece`s: gate and up together, and down."""

import re
from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from .pieces import Piece
from .portable.layout_zssvd import Scheme

_SLICE = re.compile(r"slices\.([01])\.(\d+)\.(\w+)")
_STOCK = re.compile(r"(\d+)\.(\w+)\.weight")
_ROLES = {"gate_proj": 0, "w1": 0, "up_proj": 1, "w3": 1, "down_proj": 2, "w2": 2}
_FUSED = ("gate_up_proj", "down_proj")


class Experts(nn.Module):
    """`forms` has those of the checkpoint's layers under `name`. This rank computes `channels` of `inner`."""

    def __init__(
        self,
        name: str,
        schemes: Mapping[str, Scheme],
        count: int,
        width: int,
        inner: int,
        channels: range,
        like: Tensor,
    ) -> None:
        super().__init__()
        both = [channels, range(inner + channels.start, inner + channels.stop)]
        cuts = [((2 * inner, width), both, range(width)), ((width, inner), [range(width)], channels)]
        names = [[f"{name}.slices.{key}.{expert}" for expert in range(count)] for key in (0, 1)]
        self.pieces = [
            [Piece(n, schemes.get(n), *cut, like) for n in some] for some, cut in zip(names, cuts, strict=True)
        ]
        self.held = nn.ModuleList(piece for some in self.pieces for piece in some)
        self._halves: dict[int, dict[int, Tensor]] = {}

    def receive(self, name: str, tensor: Tensor) -> None:
        """A projection that stayed dense in all experts comes under its stock names."""
        if not tensor.numel() and not _SLICE.fullmatch(name):
            return
        if found := _SLICE.fullmatch(name):
            self.pieces[int(found[1])][int(found[2])].receive(found[3], tensor)
        elif name in _FUSED:
            for piece, matrix in zip(self.pieces[_FUSED.index(name)], tensor, strict=True):
                piece.receive("weight", matrix)
        elif (found := _STOCK.fullmatch(name)) and found[2] in _ROLES:
            self._receive_stock(int(found[1]), _ROLES[found[2]], tensor)
        else:
            raise ValueError(f"The model is damaged: no expert has a tensor {name}.")

    def _receive_stock(self, expert: int, role: int, tensor: Tensor) -> None:
        if role == 2:
            self.pieces[1][expert].receive("weight", tensor)
            return
        halves = self._halves.setdefault(expert, {})
        halves[role] = tensor.clone()
        if len(halves) == 2:
            self.pieces[0][expert].receive("weight", torch.cat([halves.pop(0), halves.pop(1)]))

    def forward(self, x: Tensor, weights: Tensor, chosen: Tensor) -> Tensor:
        """`chosen` has the experts of each token, and `weights` their shares."""
        y = torch.zeros_like(x, dtype=torch.float32)
        experts, order = chosen.flatten().sort(stable=True)
        marks = torch.arange(len(self.pieces[0]) + 1, device=x.device, dtype=experts.dtype)
        tokens, shares = order // chosen.shape[1], weights.flatten()[order, None]
        for expert, (start, end) in enumerate(pairwise(torch.searchsorted(experts, marks).tolist())):  # the one wait
            if start < end:
                gate, up = self.pieces[0][expert](x[tokens[start:end]]).chunk(2, -1)
                y.index_add_(0, tokens[start:end], self.pieces[1][expert](silu(gate) * up).float() * shares[start:end])
        return y.to(x.dtype)
