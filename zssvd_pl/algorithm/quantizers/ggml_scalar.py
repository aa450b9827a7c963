"""llama.cpp's types that code each weight by itself: on an even grid, or on the 16 uneven levels of IQ4."""

import torch
from torch import Tensor

from zssvd_pl.algorithm.quantizers.ggml import GGMLQuantizer, Scales
from zssvd_pl.algorithm.quantizers.ggml_kernel import NativeSearch
from zssvd_pl.algorithm.quantizers.levels import EvenLevels, UnevenLevels


class _Even(GGMLQuantizer):
    """Levels from -zero up, one apart."""

    def __init__(self) -> None:
        super().__init__()
        self.ends = -self.kind.zero, self.kind.top("codes") - self.kind.zero
        self.levels = EvenLevels(*self.ends, NativeSearch(self.ends))


class _Affine(_Even):
    """With a minimum of its own, so each end of the grid may clip or leave room."""

    def trials(self, targets: Tensor, thorough: bool) -> Scales:
        low, high, top = targets.amin(-1, keepdim=True), targets.amax(-1, keepdim=True), self.ends[1]
        low = low.clamp_max(0) if "mins" in self.kind.fields else low
        inward = torch.linspace(*(-0.2, 0.7, 6) if thorough else (0.1, 0.45, 2), device=targets.device)
        lower, upper = (
            margin.reshape(-1, *[1] * targets.ndim) for margin in torch.meshgrid(inward, inward, indexing="ij")
        )
        scales = (high - low) / (top + lower + upper)
        return scales, -(low + lower * scales)


class _Symmetric(_Even):
    """The grid reaches one level further below zero than above, and its scale may have either sign."""

    reach = (-1.2, 1.0)  # where the largest weight may lie, in steps beyond the furthest level
    step = 1.0

    def trials(self, targets: Tensor, thorough: bool) -> Scales:
        (low, high), extreme = self.ends, targets.gather(-1, targets.abs().argmax(-1, keepdim=True))
        beyond = self.step * torch.linspace(*self.reach, 16, device=targets.device)
        places = torch.cat([low - beyond, high + beyond[5::2]]) if thorough else low - beyond[6:13:3]
        scales = extreme / places.view(-1, *[1] * targets.ndim)
        return scales, torch.zeros_like(scales)


class _Uneven(_Symmetric):
    step = 20.0

    def __init__(self) -> None:
        from gguf.quants import IQ4_NL

        super().__init__()
        self.codebook = torch.tensor(IQ4_NL.kvalues, dtype=torch.int8, device="cpu")[:, None]
        self.ends, self.levels = (int(self.codebook[0]), int(self.codebook[-1])), UnevenLevels(self.codebook)


class Q20(_Even):
    """Its four levels reach further above zero than below, so either sign of the scale may be the better one."""

    name = "Q2_0"

    def trials(self, targets: Tensor, thorough: bool) -> Scales:
        shares = torch.linspace(0.7, 1.8, 12, device=targets.device).view(-1, *[1] * targets.ndim)
        scales = targets.square().mean(-1, keepdim=True).sqrt() * torch.cat([shares, -shares])
        return scales, torch.zeros_like(scales)


class Q2K(_Affine):
    name = "Q2_K"


class Q4K(_Affine):
    name = "Q4_K"


class Q5K(_Affine):
    name = "Q5_K"


class Q41(_Affine):
    name = "Q4_1"


class Q51(_Affine):
    name = "Q5_1"


class Q3K(_Symmetric):
    name = "Q3_K"


class Q6K(_Symmetric):
    name = "Q6_K"


class Q40(_Symmetric):
    name = "Q4_0"


class Q50(_Symmetric):
    name = "Q5_0"


class Q80(_Symmetric):
    name = "Q8_0"


class IQ4XS(_Uneven):
    name = "IQ4_XS"


class IQ4NL(_Uneven):
    name = "IQ4_NL"
