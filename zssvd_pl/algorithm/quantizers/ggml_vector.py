"""llama.cpp's types that code the magnitudes of 4 or 8 weights as one of a codebook's vectors, and the signs apart."""

import torch
from torch import Tensor

from zssvd_pl.algorithm.linalg import constants
from zssvd_pl.algorithm.quantizers.ggml import GGMLQuantizer, Scales
from zssvd_pl.algorithm.quantizers.levels import VectorLevels


class _Vector(GGMLQuantizer):
    codebook: Tensor

    def __init__(self) -> None:
        from gguf import quants

        super().__init__()
        block_type = getattr(quants, self.name)
        block_type.init_grid()
        self.codebook = torch.tensor(block_type.grid, dtype=torch.int8, device="cpu").view(-1, self.kind.vector)
        self._spread = float(self.codebook.float().square().mean().sqrt())
        self.levels = VectorLevels(self.codebook, self.kind.even_signs)

    def trials(self, targets: Tensor, thorough: bool) -> Scales:
        """Around the scale at which the codebook is as long as the targets, or long enough for the largest."""
        scale = targets.square().mean(-1, keepdim=True).sqrt() / self._spread
        scale = torch.maximum(scale, targets.abs().amax(-1, keepdim=True) * (0.8 / int(self.codebook.max())))
        shares = constants([0.8, 0.88, 0.96, 1.05, 1.15, 1.28] if thorough else [0.9, 1.05, 1.2], targets)
        scales = scale * shares.view(-1, *[1] * targets.ndim)
        return scales, torch.zeros_like(scales)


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
