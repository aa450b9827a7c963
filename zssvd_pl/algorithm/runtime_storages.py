"""Quantized storage for MLX, for exllamav3, and for the GPUs that multiply FP4 and FP8 numbers."""

from dataclasses import dataclass
from typing import Literal

import torch

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.quantized import QuantizedStorage, check_annealing
from zssvd_pl.algorithm.quantizers.affine import GROUPS, WIDTHS, AffineQuantizer
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.exl3 import EXL3Quantizer
from zssvd_pl.algorithm.quantizers.floats import FP4Quantizer, FP8Quantizer
from zssvd_pl.algorithm.quantizers.viterbi import search_notices
from zssvd_pl.errors import require


@dataclass
class MLX(QuantizedStorage):
    """Full-rank matrices on MLX's affine grids, each with its own width and group size.

    Args:
        tables: Under target_bytes or max_kl, compress the embeddings and the head too.
        annealing: Steps of ADMM, which refines the codes after LDLQ. It needs TwoSidedWhitening.
    """

    tables: bool = True
    annealing: int = 0
    default_size = ("bits_per_weight", 4.5)
    embedding_copies = 3.6

    def __post_init__(self) -> None:
        check_annealing(self.annealing)

    def training_bytes(self, stored: int, unpacked: int) -> int:
        return stored + 3 * unpacked // 8

    def offered(self) -> dict[str | None, Quantizer]:
        grids = ((bits, group) for bits in WIDTHS for group in GROUPS)
        return {f"{bits}/{group}": AffineQuantizer(bits, group).with_admm(self.annealing) for bits, group in grids}


@dataclass
class EXL3(QuantizedStorage):
    """Full-rank matrices in exllamav3's trellis code, each at a whole number of bits.

    Args:
        min_bits: The lowest rate on offer, from 1.
        max_bits: The highest rate on offer, up to 8.
        tables: Under target_bytes or max_kl, compress the head too, unless it is tied to the embeddings.
    """

    min_bits: int = 1
    max_bits: int = 8
    tables: bool = True
    default_size = ("bits_per_weight", 4.0)
    embedding_copies = 5.3

    def __post_init__(self) -> None:
        rates = f"got {self.min_bits} and {self.max_bits}"
        require(
            1 <= self.min_bits <= self.max_bits <= 8, f"storage.min_bits and max_bits must rise from 1 to 8; {rates}."
        )

    def notices(self, device: torch.device) -> list[str]:
        return search_notices(device)

    def offered(self) -> dict[str | None, Quantizer]:
        return {None: EXL3Quantizer(list(range(self.min_bits, self.max_bits + 1)))}


@dataclass
class NVFP4(QuantizedStorage):
    """Full-rank matrices in FP4, with an FP8 scale for each 16 weights. Above 4.5 bits, some matrices are FP8.

    Args:
        activations: 4 rounds the inputs of each layer to its weights' kind of number, and 16 leaves them.
        annealing: Steps of ADMM, which refines the codes after LDLQ. It needs TwoSidedWhitening.
    """

    activations: Literal[4, 16] = 16
    annealing: int = 0
    default_size = ("bits_per_weight", 4.51)  # with the global scales
    way_closer = "use the recipe vllm, or leave the activations in 16 bits"

    def __post_init__(self) -> None:
        check_annealing(self.annealing)
        require(self.activations in (4, 16), f"storage.activations must be 4 or 16; got {self.activations}.")

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        return (Statistic.INPUT_SIXTH,) if self.activations == 4 else ()

    def offered(self) -> dict[str | None, Quantizer]:
        rounds_inputs = self.activations == 4
        return {"fp4": FP4Quantizer(rounds_inputs).with_admm(self.annealing), "fp8": FP8Quantizer(rounds_inputs)}


@dataclass
class FP8(QuantizedStorage):
    """Full-rank matrices in FP8 with a scale for each row. Their inputs are rounded to FP8 with one for each token."""

    default_size = ("bits_per_weight", 8.1)  # with the scales
    way_closer = "use the recipe vllm"

    def offered(self) -> dict[str | None, Quantizer]:
        return {None: FP8Quantizer(rounds_inputs=True)}
