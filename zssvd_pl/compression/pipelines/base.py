"""Pipelines: whether a matrix is fitted to the dense model's inputs, or to those that it will really get."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from zssvd_pl.algorithm.choice import Choice
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.model.passes.runner import BlockRunner
from zssvd_pl.model.passes.side_by_side import StatePolicy
from zssvd_pl.model.structure.couplings import Features
from zssvd_pl.model.structure.targets import Structure, Target
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.portable.layout_zssvd import Rounding
from zssvd_pl.runtime.batches import Batch

Stage = list[Target]  # those that are compressed together


class Fit(NamedTuple):
    """What a pipeline has found for one matrix.

    Attributes:
        shift: To add to it before it is compressed.
        hessian: The covariance of its inputs, in place of the saved one.
        factors: To store as they are.
        kept: The rows or columns that it keeps, in place of those that the selection has named.
    """

    shift: Tensor | None = None
    hessian: Tensor | None = None
    factors: Factors | None = None
    kept: Sequence[int] | None = None


class Narrowed(NamedTuple):
    """A matrix with zeros in all but the `kept` columns."""

    matrix: Tensor
    kept: Tensor


class NarrowedMLP(NamedTuple):
    coupling: Features
    width: int


class PipelineContext(NamedTuple):
    """What a pipeline works with.

    Attributes:
        tokens: Of the batches of all processes.
        keep_teacher: Wants the dense model's last hidden states, if they come for free.
        ranks: Of the targets that are to be factored, and `truncated` gives the factors that `Basic` would store.
        prior_weight: The whitening's, beside these batches, for so many input channels.
        input_rounding: What a target's scheme will do to its inputs.
        narrowed: What `Basic` would store of a target, if that is to lose columns.
        mlps: Those that are to lose channels, by their last matrix.
        hessians: An owned target's, from a covariance of its inputs on these batches.
        input_weights: What each token of each window counts for a stage, unless all count alike. Collective.
    """

    weights: Weights
    runner: BlockRunner
    batches: Sequence[Batch]
    seq_len: int
    tokens: int
    keep_teacher: Callable[[Batch, Tensor], None] | None
    ranks: Mapping[str, int]
    truncated: Callable[[Target], Factors]
    states: StatePolicy
    prior_weight: Callable[[int], float]
    input_rounding: Callable[[Target], Rounding | None]
    narrowed: Callable[[Target], Narrowed | None]
    mlps: Mapping[Target, NarrowedMLP]
    hessians: Callable[[Target, Tensor], Hessians]
    input_weights: Callable[[Stage], Tensor | None]


class Pipeline(Choice, ABC):
    """The budget is always spent from the dense model's statistics. A pipeline says what each matrix is then fitted to.

    Attributes:
        cumulative: A matrix depends on those that were compressed before it.
        pairs_models: It takes the dense and the compressed model through the blocks side by side.
        measures_inputs: It gives every matrix of a block an input Hessian.
        trains_mlps: It holds the inputs and outputs of a pruned MLP for all its text, and trains that on them.
    """

    cumulative: ClassVar[bool] = False
    pairs_models: ClassVar[bool] = False
    measures_inputs: ClassVar[bool] = False
    trains_mlps: ClassVar[bool] = False

    def unsupported_reason(self, structure: Structure) -> str:
        """Why it cannot serve a model."""
        return ""

    def window_count(self, structure: Structure, count: int, seq_len: int) -> int:
        """How many of the calibration windows it takes, from the first on."""
        return count

    def batch_size(self, structure: Structure, given: int, seq_len: int) -> int:
        """How many of those it takes at once."""
        return given

    def dense_tokens(self, structure: Structure) -> int | None:
        """How many tokens the dense model's statistics need; None is all."""
        return None

    @abstractmethod
    def stages(self, structure: Structure, targets: Sequence[Target]) -> list[Stage]: ...

    def regrouped(self, stages: Sequence[Stage], mlps: Mapping[Target, NarrowedMLP]) -> list[Stage]:
        """The stages, once it is known which MLPs are pruned."""
        return list(stages)

    @abstractmethod
    def fits(self, context: PipelineContext, stages: Sequence[Stage]) -> Iterator[dict[Target, Fit]]:
        """For each stage, of owned targets; the others take the saved statistics. A stage is compressed before the next
        is asked for, and its fits are used up. Collective."""


@dataclass
class Basic(Pipeline):
    """Every matrix is fitted to the dense model's inputs, as in the paper."""

    def stages(self, structure: Structure, targets: Sequence[Target]) -> list[Stage]:
        return [list(targets)]

    def fits(self, context: PipelineContext, stages: Sequence[Stage]) -> Iterator[dict[Target, Fit]]:
        return ({} for _ in stages)
