"""llama.cpp's types that code the magnitudes of 4 or 8 weights as one of a codebook's vectors, and the signs apart."""

from collections.abc import Iterator

import torch
from torch import Tensor

from zssvd_pl.algorithm.ldlq import Codes
from zssvd_pl.algorithm.quantizers.ggml import GGMLQuantizer, Scales
from zssvd_pl.algorithm.quantizers.ggml_kernel import NativeSearch

_DISTANCES_ON_CPU, _DISTANCES_ON_DEVICE = 2**18, 2**26  # at once


class _Vector(GGMLQuantizer):
    codebook: Tensor

    def __init__(self) -> None:
        from gguf import quants

        super().__init__()
        block_type = getattr(quants, self.name)
        block_type.init_grid()
        self.codebook = torch.tensor(block_type.grid, dtype=torch.int8, device="cpu").view(-1, self.kind.vector)
        self._spread = float(self.codebook.float().square().mean().sqrt())
        self._terms = {self.codebook.device: torch.cat([self.codebook.float(), self.codebook.float().square()], 1)}
        table = self.codebook.float().unflatten(0, (-1, 8)).mT.contiguous()
        self.native = NativeSearch(table=table, vector=self.kind.vector, even_signs=self.kind.even_signs)

    def trials(self, targets: Tensor, thorough: bool) -> Scales:
        """Around the scale at which the codebook is as long as the targets, or long enough for the largest."""
        scale = targets.square().mean(-1, keepdim=True).sqrt() / self._spread
        scale = torch.maximum(scale, targets.abs().amax(-1, keepdim=True) * (0.8 / int(self.codebook.max())))
        shares = targets.new_tensor([0.8, 0.88, 0.96, 1.05, 1.15, 1.28] if thorough else [0.9, 1.05, 1.2])
        scales = scale * shares.view(-1, *[1] * targets.ndim)
        return scales, torch.zeros_like(scales)

    def levels(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Codes]:
        levels, codes = (self.native.nearest if NativeSearch.serves(places) else self.nearest_by_torch)(places, weights)
        return levels, {"codes": codes, "signs": levels < 0}

    def nearest_by_torch(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        signs = self._signs(places, weights)
        codes = torch.cat([_argmin(distances) for distances in self._distances(places * signs, weights)])
        levels = self._on(places.device)[:, : self.kind.vector].index_select(0, codes).view(places.shape) * signs
        return levels, codes.view(*places.shape[:-1], -1)

    def misses(self, places: Tensor, weights: Tensor) -> Tensor:
        signed = places * self._signs(places, weights)
        least = torch.cat([distances.amin(1) for distances in self._distances(signed, weights)])
        return (least.view(*places.shape[:-1], -1).sum(-1) + (places.square() * weights).sum(-1))[..., None]

    def _signs(self, places: Tensor, weights: Tensor) -> Tensor:
        """Where their number must be even, the weight that loses least by it takes the wrong one."""
        negative = places < 0
        if self.kind.even_signs:
            eights, stakes = negative.unflatten(-1, (-1, 8)), (places.abs() * weights).unflatten(-1, (-1, 8))
            odd = eights.sum(-1, keepdim=True) % 2 == 1
            negative = (eights ^ torch.zeros_like(eights).scatter_(-1, stakes.argmin(-1, keepdim=True), odd)).flatten(
                -2
            )
        return 1 - 2 * negative.to(places.dtype)

    def _distances(self, places: Tensor, weights: Tensor) -> Iterator[Tensor]:
        """From some vectors at a time to each of the codebook's, less their own squared length."""
        terms, size = self._on(places.device), self.kind.vector
        both = torch.cat([(places * (-2 * weights)).reshape(-1, size), weights.expand_as(places).reshape(-1, size)], 1)
        for some in both.split((_DISTANCES_ON_CPU if places.is_cpu else _DISTANCES_ON_DEVICE) // len(terms)):
            yield some @ terms.T

    def _on(self, device: torch.device) -> Tensor:
        if device not in self._terms:
            self._terms[device] = self._terms[self.codebook.device].to(device)
        return self._terms[device]


def _argmin(distances: Tensor) -> Tensor:
    """Of rows whose length is a power of two; they are used up. A CPU finds the least value several times faster than
    its place, so the place goes into the values' last bits."""
    count, bits = distances.shape[1], distances.view(torch.int32)
    bits.bitwise_and_(-count).bitwise_or_(torch.arange(count, dtype=torch.int32, device=bits.device))
    return distances.amin(1).view(torch.int32) & count - 1


class IQ3S(_Vector):
    name = "IQ3_S"


class IQ3XXS(_Vector):
    name = "IQ3_XXS"


class IQ2S(_Vector):
    name = "IQ2_S"


class IQ2XS(_Vector):
    name = "IQ2_XS"


class IQ2XXS(_Vector):
    name = "IQ2_XXS"
