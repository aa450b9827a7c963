"""The trellis code for each rate, and its search on tiles."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from zssvd_pl.algorithm.quantizers.viterbi import circular_states, strides_of
from zssvd_pl.portable.codec_streams_zssvd import TILE, levels_of


@dataclass(frozen=True)
class Code:
    """The multipliers are the best of a few hundred odd numbers on normal noise, and the rest was fitted to them.

    Attributes:
        window: The bits that decide a level. Each one more doubles the search, for up to 3% less error.
        slope: Of the levels' polynomial; the lower it is, the longer are their tails.
        gain: The levels' root mean square, for numbers of unit spread.
        excess: The squared error on normal numbers over the bound 4^-rate.
    """

    window: int
    multiplier: int
    slope: float
    gain: float
    excess: float

    def tensor(self, device: torch.device) -> Tensor:
        """As a layer stores it."""
        return torch.tensor([self.multiplier << 16 - self.window, round(self.slope * 2**15)], device=device)

    def levels(self, device: torch.device) -> Tensor:
        return levels_of(torch.arange(2**self.window, dtype=torch.int32, device=device), self.tensor(device))

    def in_stream_order(self, tiles: Tensor, back: bool = False) -> Tensor:
        return tiles

    @property
    def spread(self) -> float:
        """That of the numbers for which the levels are right."""
        return math.sqrt(self.slope**2 / 3 + self.slope / 11 + 1 / 76) / self.gain


_CODES = {
    1.0: Code(12, 1841, 0.49, 0.91, 1.12),
    1.5: Code(12, 1779, 0.49, 1.00, 1.17),
    2.0: Code(12, 989, 0.49, 1.06, 1.15),
    2.5: Code(12, 937, 0.49, 1.12, 1.19),
    3.0: Code(12, 949, 0.49, 1.18, 1.22),
    3.5: Code(13, 1085, 0.38, 1.22, 1.24),
    4.0: Code(13, 3587, 0.33, 1.28, 1.27),
    4.5: Code(13, 1737, 0.34, 1.34, 1.30),
    5.0: Code(13, 1551, 0.29, 1.42, 1.34),
    5.5: Code(13, 1521, 0.24, 1.46, 1.40),
    6.0: Code(13, 1407, 0.28, 1.50, 1.40),
}


def code_for(bits: float) -> Code:
    """The nearest listed one, with its gain and excess interpolated."""
    low, high = math.floor(2 * bits) / 2, math.ceil(2 * bits) / 2
    below, above, share = _CODES[low], _CODES[high], 2 * (bits - low)
    return replace(
        below if share < 0.5 else above,
        gain=below.gain + share * (above.gain - below.gain),
        excess=below.excess + share * (above.excess - below.excess),
    )


def code_tiles(tiles: Tensor, code: Code, bits: float) -> tuple[Tensor, Tensor]:
    """The levels nearest to tiles [count, 256], and the bits that each window of their streams leaves behind."""
    sixteenths = round(TILE * bits)
    levels, masks = _tables(code, sixteenths, tiles.device)
    states = circular_states(code.in_stream_order(tiles), levels, sixteenths)
    values = levels.index_select(0, states.flatten()).view_as(states)
    return code.in_stream_order(values, back=True), (states & masks).byte()


@functools.cache
def _tables(code: Code, sixteenths: int, device: torch.device) -> tuple[Tensor, Tensor]:
    masks = [(1 << stride) - 1 for stride in strides_of(sixteenths, TILE * TILE)]
    return code.levels(device), torch.tensor(masks, dtype=torch.int32, device=device)
