"""Quantized storage: each matrix takes a scheme of one of the storage's quantizers, at the cost that this expects."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import LONGEST_SIDE
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.ggml_speed import relative_time
from zssvd_pl.algorithm.quantizers.grid import GridQuantizer
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid
from zssvd_pl.algorithm.quantizers.levels import kernel_trouble
from zssvd_pl.algorithm.quantizers.stock import StockQuantizer
from zssvd_pl.algorithm.quantizers.trellis import TrellisQuantizer
from zssvd_pl.algorithm.quantizers.viterbi import search_notices
from zssvd_pl.algorithm.storage import Candidates, Job, MatrixShape, Storage
from zssvd_pl.algorithm.trainables import Trainable
from zssvd_pl.errors import require
from zssvd_pl.portable.layout_zssvd import Layout, Scheme, Tensors

# Bits a weight. From here on, factors took under 0.5% off the expected loss of SmolLM2-135M, for an SVD of each matrix.
_FACTORS_BELOW = 2.75


class QuantizedStorage(Storage):
    """A scheme names its `quantizer`, unless that is the storage's only, unnamed one.

    The copies that its memory is counted in are those that `benchmarks.real_size` finds.
    """

    varies: ClassVar[set[str]] = {"rank", "bits"}
    default_size, needs_hessians = ("bits_per_weight", 4.25), True
    way_closer = "let the storage offer more bits, or leave the embeddings dense by --model.storage.tables false"

    @abstractmethod
    def offered(self) -> dict[str | None, Quantizer]: ...

    def schemes(self, rows: int, columns: int) -> list[Scheme | None]:
        offers = (
            (name, scheme) for name, quantizer in self.offered().items() for scheme in quantizer.schemes(rows, columns)
        )
        return [replace(scheme, quantizer=name) if name else scheme for name, scheme in offers]

    def kept_share(self, bytes_per_weight: float, itemsize: int) -> float:
        return 1.0

    def costs(self, candidates: Candidates, weight: Tensor, hessians: Hessians, vectors: Tensor) -> list[float]:
        costs = [0.0] * len(candidates.schemes)
        for name, quantizer in self.offered().items():
            offers = {
                place: scheme for place, scheme in enumerate(candidates.schemes) if scheme and scheme.quantizer == name
            }
            errors = quantizer.expected_errors(list(offers.values()), weight, hessians, vectors) if offers else []
            for place, error in zip(offers, errors, strict=True):
                costs[place] = error
        return costs

    def notices(self, device: torch.device) -> list[str]:
        cause = kernel_trouble(device) if device.type == "cuda" else ""
        return [f"Rounding is in plain torch, which takes several times longer, as {cause}."] if cause else []

    def cost_key(self, candidates: Candidates) -> object:
        return self.describe(), candidates.schemes

    def needs_svd(self, candidates: Candidates) -> bool:
        return bool(candidates.ranks)

    def pricing_bytes(self, shape: MatrixShape, svd: bool) -> int:
        return shape.bytes_of(6, 3, 2) if svd else shape.bytes_of(2.5, 2, 1.5)

    def encoding_bytes(self, shape: MatrixShape) -> int:
        refined = self.annealing and max(shape.columns, shape.coupled) <= LONGEST_SIDE
        return max(shape.bytes_of(9, 3, 3), shape.bytes_of(3, 4, 3)) if refined else self.batch_bytes(shape)

    def batch_bytes(self, shape: MatrixShape) -> int:
        return shape.bytes_of(5.5, 3, 2)

    def training_bytes(self, stored: int, unpacked: int) -> int:
        return stored + unpacked // 8

    def batch_key(self, layout: Layout) -> tuple[object, ...]:
        return (
            layout.scheme.quantizer,
            getattr(layout.scheme, "group", None),
            layout.rows,
            layout.columns,
            bool(layout.rank),
        )

    def encode(self, jobs: Sequence[Job], dtype: torch.dtype) -> list[Tensors]:
        found = self.offered()[jobs[0].layout.scheme.quantizer].encode(jobs)
        return [{name: t.to(dtype) if t.is_floating_point() else t for name, t in one.items()} for one in found]

    def trainable(self, layout: Layout) -> Trainable | None:
        return self.offered()[layout.scheme.quantizer].trainable(layout)


@dataclass
class Quantized(QuantizedStorage):
    """Full-rank matrices, each by whichever of the named quantizers suits it.

    Args:
        quantizers: Their names, separated by commas.
        tables: Under target_bytes or max_kl, compress the embeddings and the head too.
    """

    quantizers: str = ""
    tables: bool = True

    def __post_init__(self) -> None:
        require(self.offered(), f"Set storage.quantizers to some of {', '.join(Quantizer.known)}.")

    def offered(self) -> dict[str | None, Quantizer]:
        return {name: Quantizer.named(name) for name in str(self.quantizers).replace(",", " ").split()}


@dataclass
class GGUF(Quantized):
    """Full-rank matrices in llama.cpp's block types.

    Args:
        quantizers: The types on offer, separated by commas.
        tables: Under target_bytes or max_kl, compress the embeddings and the head too.
        annealing: Steps of ADMM, which refines the codes after LDLQ. It needs TwoSidedWhitening.
        slowdown: Decode at most so many times as long, on a CPU, as K types of the same size would. null is no bound.
    """

    quantizers: str = (
        "IQ2_XXS, IQ2_XS, IQ2_S, Q2_K, IQ3_XXS, IQ3_S, Q3_K, IQ4_XS, IQ4_NL, Q4_0, Q4_K, Q4_1, "
        "Q5_0, Q5_K, Q5_1, Q6_K, Q8_0"
    )
    tables: bool = True
    annealing: int = 0
    slowdown: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_annealing(self.annealing)
        require(self.slowdown is None or self.slowdown > 0, f"storage.slowdown must be above 0; got {self.slowdown}.")

    def relative_time(self, scheme: Scheme | None, bits: float) -> float:
        return relative_time(scheme.quantizer if scheme else None, bits)

    def cost_key(self, candidates: Candidates) -> object:
        return replace(self, slowdown=None).describe(), candidates.schemes

    def offered(self) -> dict[str | None, Quantizer]:
        return {name: quantizer.with_admm(self.annealing) for name, quantizer in super().offered().items()}


@dataclass
class VLLM(QuantizedStorage):
    """Full-rank matrices on the grids that stock vLLM serves, each with its own width, group size and symmetry.

    Args:
        all_widths: Offer 2 to 8 bits, for which vLLM needs its Humming kernels. Otherwise 4 and 8.
        tables: Under target_bytes or max_kl, compress the head too, unless it is tied to the embeddings.
        annealing: Steps of ADMM, which refines the codes after LDLQ. It needs TwoSidedWhitening.
        tensor_parallel: Keep to groups that vLLM can split over so many GPUs, or over any divisor of that.
    """

    all_widths: bool = False
    tables: bool = True
    annealing: int = 0
    tensor_parallel: int = 1

    def __post_init__(self) -> None:
        check_annealing(self.annealing)
        require(self.tensor_parallel >= 1, f"storage.tensor_parallel must be at least 1; got {self.tensor_parallel}.")

    def offered(self) -> dict[str | None, Quantizer]:
        return {None: StockQuantizer(range(2, 9) if self.all_widths else (4, 8), self.annealing, self.tensor_parallel)}


@dataclass
class Packed(QuantizedStorage):
    """Full-rank matrices or two factors in 2 to 8 bits, quantized by LDLQ with the whitening's Hessians.

    Args:
        min_bits: The narrowest code on offer.
        max_bits: The widest code on offer.
        group_size: So many weights of a row share an 8-bit scale and a zero point.
        factors: Offer factors, of up to 4 bits, as well as full-rank matrices.
        tables: Under target_bytes or max_kl, compress the embeddings and the head too.
        column_scales: Give each input channel an 8-bit scale of its own.
        whole_zeros: Keep zero points whole, as other runtimes' kernels need them; otherwise they come in halves.
        rotations: Rotate each group by a Hadamard matrix, where the groups are whole and their size a power of two.
        annealing: Steps of ADMM, which refines the codes after LDLQ. It needs TwoSidedWhitening.
    """

    min_bits: int = 2
    max_bits: int = 8
    group_size: int = 64
    factors: bool = True
    tables: bool = True
    column_scales: bool = True
    whole_zeros: bool = False
    rotations: bool = True
    annealing: int = 0

    def __post_init__(self) -> None:
        widths = f"got {self.min_bits} and {self.max_bits}"
        require(
            2 <= self.min_bits <= self.max_bits <= 8, f"storage.min_bits and max_bits must rise from 2 to 8; {widths}."
        )
        require(self.group_size >= 8, f"storage.group_size must be at least 8; got {self.group_size}.")
        check_annealing(self.annealing)

    def offered(self) -> dict[str | None, Quantizer]:
        rotated = self.rotations and self.group_size.bit_count() == 1
        grid = Grid(
            self.max_bits, self.group_size, self.column_scales, rotated, self.whole_zeros, annealing=self.annealing
        )
        return {None: GridQuantizer(grid, range(self.min_bits, self.max_bits + 1), self.factors)}


@dataclass
class Trellis(QuantizedStorage):
    """Full-rank matrices or two factors, trellis-coded (QTIP; Tseng et al., arXiv 2406.11235) at any eighth of a bit.

    Args:
        min_bits: The lowest rate on offer, from 1.
        max_bits: The highest rate on offer, up to 6.
        factors: Offer factors, at up to 3 bits, as well as full-rank matrices, in a model of under 2.75 bits a weight.
        tables: Under target_bytes or max_kl, compress the embeddings and the head too.
    """

    min_bits: float = 1.0
    max_bits: float = 6.0
    factors: bool = True
    tables: bool = True
    embedding_copies = 4.3

    def __post_init__(self) -> None:
        rates = f"in eighths; got {self.min_bits} and {self.max_bits}"
        sound = 1 <= self.min_bits <= self.max_bits <= 6 and 8 * self.min_bits % 1 == 8 * self.max_bits % 1 == 0
        require(sound, f"storage.min_bits and max_bits must rise from 1 to 6, {rates}.")

    def notices(self, device: torch.device) -> list[str]:
        return search_notices(device)

    def at(self, bits: float) -> Storage:
        return self if bits < _FACTORS_BELOW else replace(self, factors=False)

    def embedding_scheme(self, scheme: Any) -> Scheme:
        return replace(scheme, row_group=1)

    def offered(self) -> dict[str | None, Quantizer]:
        eighths = range(round(8 * self.min_bits), round(8 * self.max_bits) + 1)
        return {None: TrellisQuantizer([count / 8 for count in eighths], self.factors)}


def check_annealing(steps: int) -> None:
    require(steps >= 0, f"storage.annealing is a number of steps, and 0 leaves it out; got {steps}.")
