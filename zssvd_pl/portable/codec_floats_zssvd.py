"""Floating-point numbers of 4 and 8 bits, in float32 arithmetic, as not every device has such dtypes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

BLOCK = 16  # FP4 numbers that share an FP8 scale
_TINY = 2.0**-100


class Minifloat(NamedTuple):
    """A sign, an exponent and a mantissa, with subnormal numbers and without infinities."""

    bits: int
    mantissa: int
    least_normal: float
    largest: float

    def digits(self, x: Tensor) -> Tensor:
        """x with this mantissa, and any exponent."""
        return with_mantissa(x, self.mantissa)

    def nearest(self, x: Tensor) -> Tensor:
        return with_mantissa(x, self.mantissa, self.least_normal).clamp_(-self.largest, self.largest)

    def encode(self, values: Tensor) -> Tensor:
        """uint8, for those that `nearest` gives."""
        size = values.abs()
        power = power_of_two(size.clamp_min(self.least_normal))
        codes = (power.log2().round_() - math.log2(self.least_normal) + size / power) * 2**self.mantissa
        return codes.add_(values < 0, alpha=2 ** (self.bits - 1)).byte()

    def decode(self, codes: Tensor) -> Tensor:
        unsigned = torch.arange(2 ** (self.bits - 1), device=codes.device)
        exponent, fraction = unsigned >> self.mantissa, (unsigned % 2**self.mantissa).float() / 2**self.mantissa
        sizes = (fraction + (exponent > 0)) * (1 << (exponent - 1).clamp_min(0)) * self.least_normal
        return torch.cat([sizes, -sizes]).index_select(0, codes.flatten().int()).view(codes.shape)


FP4, FP8 = Minifloat(4, 1, 1.0, 6.0), Minifloat(8, 3, 2.0**-6, 448.0)  # E2M1 and E4M3


def power_of_two(sizes: Tensor) -> Tensor:
    """The largest that is at most each float32 number."""
    return (sizes.view(torch.int32) & 0x7F800000).view(torch.float32)


def with_mantissa(x: Tensor, bits: int, least_normal: float = _TINY) -> Tensor:
    """Ties go to the even one."""
    step = power_of_two(x.abs().clamp_min_(least_normal)).mul_(2.0**-bits)
    return (x / step).round_().mul_(step)


def headroom(peak: Tensor, largest: float) -> Tensor:
    """The largest power of two, within what float16 holds the inverse of, that keeps `peak` at most `largest`."""
    return power_of_two(largest / peak.float().clamp_min(largest * 2.0**-24))


def as_fp4_blocks(x: Tensor, global_scale: Tensor | None = None) -> Tensor:
    """Activations as NVFP4 kernels round them. Without a `global_scale` they get the one that just spans them."""
    blocks = x.float().unflatten(-1, (-1, BLOCK))
    peaks = blocks.abs().amax(-1, keepdim=True) / FP4.largest
    global_scale = headroom(peaks.amax(), FP8.largest) if global_scale is None else global_scale
    scales = FP8.nearest(peaks * global_scale) / global_scale
    return FP4.nearest(blocks / scales.clamp_min(_TINY)).mul_(scales).flatten(-2)


def as_fp8_tokens(x: Tensor) -> Tensor:
    """Activations with a scale for each token."""
    scales = x.float().abs().amax(-1, keepdim=True).clamp_min(_TINY) / FP8.largest
    return FP8.nearest(x / scales).mul_(scales)
