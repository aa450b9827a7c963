"""Storage: the schemes that a matrix may take, and what each takes in bytes. The layouts themselves are portable."""

import bisect
from abc import ABC
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Choice, Statistic
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.trainables import Trainable, TrainableFactors, TrainableMatrix
from zssvd_pl.errors import require, suggestion
from zssvd_pl.portable.layout_factored_zssvd import Int8Layout
from zssvd_pl.portable.layout_pruned_zssvd import PrunedLayout, PrunedScheme
from zssvd_pl.portable.layout_zssvd import Layout, Scheme, Tensors, layout_of

_KERNEL_WIDTH = 16  # matrix products are fastest when rows hold whole vectors of this many numbers


class Job(NamedTuple):
    """What is to be stored in a layout, [W] or [right, left], and the Hessians that weigh its error."""

    layout: Layout
    matrices: Sequence[Tensor]
    hessians: Hessians


class MatrixShape(NamedTuple):
    """`coupled` is the side of the output Hessian's blocks, or 0 if that is diagonal."""

    rows: int
    columns: int
    coupled: int

    def bytes_of(self, matrices: float, inputs: float, outputs: float) -> int:
        """So many float32 copies of the matrix, of its input Hessian and of its output Hessian."""
        rows, columns, coupled = self
        return int(4 * (matrices * rows * columns + inputs * columns**2 + outputs * rows * coupled))


@dataclass(frozen=True)
class Candidates:
    """The schemes that one matrix may take, and their sizes.

    Attributes:
        schemes: From the smallest to the largest, which is not factored. None is the matrix as it is.
        sizes: The bytes of each.
        break_even: m n / (m + n).
    """

    schemes: list[Scheme | None]
    sizes: list[int]
    break_even: float

    @classmethod
    def among(
        cls, schemes: Sequence[Scheme | None], size: Callable[[Scheme | None], int], rows: int, columns: int
    ) -> "Candidates":
        """Without a full-rank scheme among them, the matrix may also stay as it is."""
        schemes = [*schemes, None] if all(scheme and scheme.rank for scheme in schemes) else schemes
        offers = sorted(((size(scheme), scheme) for scheme in schemes), key=lambda offer: offer[0])
        largest = [offer for offer in offers if not (offer[1] and offer[1].rank)][-1]
        offers = [*(offer for offer in offers if offer[0] < largest[0]), largest]
        return cls([scheme for _, scheme in offers], [size for size, _ in offers], rows * columns / (rows + columns))

    @cached_property
    def ranks(self) -> list[int]:
        """Those of the factored schemes."""
        return [scheme.rank for scheme in self.schemes if scheme and scheme.rank]

    def level(self, components: int) -> int:
        """The index of the smallest scheme that holds so many components; `len(ranks)` means dense."""
        return bisect.bisect_left(self.ranks, components)

    def size(self, components: int) -> int:
        return self.sizes[self.level(components)]


class Storage(Choice, ABC):
    """By default one layout, at every rank that makes a matrix smaller, at the model's own precision or in 8 bits."""

    layout: str = ""
    varies: ClassVar[set[str]] = {"rank"}  # what a selection must choose between its schemes
    default_size: ClassVar[tuple[str, float]] = ("retention", 0.8)
    way_closer: ClassVar[str] = "use a recipe that loses less, such as mixed"  # if its largest schemes lose too much
    needs_hessians: ClassVar[bool] = False  # to encode a matrix, and not only to truncate it
    tables: bool = False  # it can hold the embeddings and the head
    embedding_copies: ClassVar[float] = 3.1  # in float32, while those are encoded
    unpacks_to: ClassVar[float] = 1.0  # numbers in the factors for each full-width number that is stored
    bits: Literal[8] | None = None
    rank_multiple: int | None = 1
    annealing: int = 0  # steps of ADMM after the error feedback
    slowdown: float | None = None  # the most time that a token may take, over the usual for a model of its size

    def __post_init__(self) -> None:
        require(self.bits in (None, 8), f"storage.bits must be 8 or null; got {self.bits}.")
        multiple = self.rank_multiple
        require(multiple is None or multiple >= 1, f"storage.rank_multiple must be at least 1; got {multiple}.")

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        """Those that it needs beside the whitening's."""
        return ()

    @property
    def prunable(self) -> bool:
        """A pruned matrix, which has the model's own precision, can stand beside its schemes."""
        return not (self.bits or self.needs_hessians)

    def schemes(self, rows: int, columns: int) -> list[Scheme | None]:
        """The schemes on offer. A factored one counts only if it is smaller than a full-rank one."""
        step = self.rank_multiple or (_KERNEL_WIDTH if min(rows, columns) >= 32 * _KERNEL_WIDTH else 1)
        full_rank = Scheme(layout=Int8Layout.name, bits=self.bits) if self.bits else None
        ranks = range(step, min(rows, columns), step)
        return [*(Scheme(layout=self.layout, rank=rank, bits=self.bits) for rank in ranks), full_rank]

    def at(self, bits: float) -> "Storage":
        """The one whose schemes are worth pricing for a model of so many bits a weight."""
        return self

    def embedding_scheme(self, scheme: Scheme) -> Scheme:
        """A full-rank scheme as the embeddings take it, whose rows are looked up one at a time."""
        return scheme

    def candidates(self, rows: int, columns: int, itemsize: int) -> Candidates:
        def size(scheme: Scheme | None) -> int:
            return layout_of(rows, columns, scheme).size(itemsize) if scheme else rows * columns * itemsize

        return Candidates.among(self.schemes(rows, columns), size, rows, columns)

    def kept_share(self, bytes_per_weight: float, itemsize: int) -> float:
        """About how many numbers the unpacked matrices hold for each dense weight, for plans."""
        return min(1.0, bytes_per_weight / (1 if self.bits else itemsize) * self.unpacks_to)

    def costs(self, candidates: Candidates, weight: Tensor, hessians: Hessians, vectors: Tensor) -> list[float]:
        """What storing each scheme adds to the loss, beyond its truncation. Empty where that is next to nothing."""
        return []

    def cost_key(self, candidates: Candidates) -> object:
        """What those costs depend on, as plain data."""
        return None

    def relative_time(self, scheme: Scheme | None, bits: float) -> float:
        """Of multiplying by a matrix in a scheme, over the usual in a model of so many bits a weight."""
        return 1.0

    def needs_svd(self, candidates: Candidates) -> bool:
        return True

    def pricing_bytes(self, shape: MatrixShape, svd: bool) -> int:
        """The scratch memory for a matrix's decomposition and its costs."""
        return self.encoding_bytes(shape)

    def encoding_bytes(self, shape: MatrixShape) -> int:
        """The same for truncating and encoding it."""
        longest = max(shape.rows, shape.columns)
        return max(12 * longest**2, 4 * longest**2 + shape.bytes_of(6, 0, 0))

    def embedding_bytes(self, shape: MatrixShape) -> int:
        return shape.bytes_of(self.embedding_copies, 0, 0)

    def batch_bytes(self, shape: MatrixShape) -> int:
        """What a matrix takes in a batch that is encoded together."""
        return 0

    def training_bytes(self, stored: int, unpacked: int) -> int:
        """The state of its trainables, for layers of so many bytes as they are stored and in float16."""
        return unpacked

    def notices(self, device: torch.device) -> list[str]:
        """What the user should know before it works on a device."""
        return []

    def batch_key(self, layout: Layout) -> tuple[object, ...]:
        """Layouts with the same key are quicker to encode together. It is empty if there is nothing to gain."""
        return ()

    def encode(self, jobs: Sequence[Job], dtype: torch.dtype) -> list[Tensors]:
        """The tensors to store for jobs of one `batch_key`."""
        return [job.layout.encode(job.matrices, dtype) for job in jobs]

    def trainable(self, layout: Layout) -> Trainable | None:
        """How distillation trains a layer of this layout; None if it does not."""
        if isinstance(layout, PrunedLayout):
            return TrainableMatrix(layout) if layout.width and layout.scheme.is_matrix else None
        return TrainableFactors(layout) if layout.rank else None


@dataclass
class Factored(Storage):
    """Two factors, k (m + n) numbers. With `bits: 8` this is the paper's HQ.

    Args:
        bits: 8 stores every target matrix in 8 bits, so that the same bytes keep about twice as many numbers.
        rank_multiple: Allow only ranks that are multiples of this. null is 16 where both sides reach 512, else 1.
        layout: The name of the layout class that holds the factors.
    """

    bits: Literal[8] | None = None
    rank_multiple: int | None = 1
    layout: str = "factored"

    def __post_init__(self) -> None:
        super().__post_init__()
        known = [name for name, kind in Layout.known.items() if kind.encodes_factors]
        require(self.layout in known, f"storage.layout must be one of {known}.{suggestion(self.layout, known)}")


@dataclass
class Pivoted(Storage):
    """k rows of the matrix and the coefficients that give the others, k (m + n - k) numbers (as in PIFA).

    Args:
        bits: 8 stores every target matrix in 8 bits, so that the same bytes keep about twice as many numbers.
        rank_multiple: Allow only ranks that are multiples of this. null is 16 where both sides reach 512, else 1.
    """

    bits: Literal[8] | None = None
    rank_multiple: int | None = None
    layout = "pivoted"
    unpacks_to = 1.25


@dataclass
class Remapped(Storage):
    """Dobi-SVD's packing: min(m, n) numbers of each factor per component are 8-bit, the rest are not.

    In a 16-bit model a component then costs max(m, n) numbers.

    Args:
        rank_multiple: Allow only ranks that are multiples of this. null is 16 where both sides reach 512, else 1.
    """

    rank_multiple: int | None = 1
    layout = "remapped"
    unpacks_to = 1.5


@dataclass
class Unfactored(Storage):
    """Plain matrices at the model's own precision, for a selection that prunes.

    Args:
        refit: The matrices that keep their size are fitted and distilled too.
    """

    refit: bool = False
    varies: ClassVar[set[str]] = {"width"}

    def schemes(self, rows: int, columns: int) -> list[Scheme | None]:
        return [PrunedScheme.keeping(rows) if self.refit else None]

    def needs_svd(self, candidates: Candidates) -> bool:
        return False
