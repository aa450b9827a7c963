"""Pipelines that take the blocks in order."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.drift import least_squares_step, trusted_share
from zssvd_pl.compression.pipelines.base import Fit, Pipeline, PipelineContext, Stage
from zssvd_pl.compression.pipelines.measuring import DriftSums, lacking, require_finite_inputs, token_sums
from zssvd_pl.errors import require
from zssvd_pl.model.passes.side_by_side import Seen, SideBySide
from zssvd_pl.model.passes.working import Observers
from zssvd_pl.model.structure.targets import Structure, Target
from zssvd_pl.portable.layout_zssvd import Rounding
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.sums import as_rows, mirrored


class InOrder(Pipeline):
    """Measures each matrix's inputs once the layers before it are compressed.

    Attributes:
        follows_stream: The layers that write to the residual stream also take up its drift.
    """

    cumulative = pairs_models = True
    follows_stream: ClassVar[bool] = False

    @abstractmethod
    def solved(
        self, context: PipelineContext, stage: Stage, hessian: Tensor, drifts: Iterable[Tensor]
    ) -> dict[Target, Fit]:
        """From X'X for the inputs X, and each target's R'X for what its outputs lack of the dense model's, R."""

    def unsupported_reason(self, structure: Structure) -> str:
        return "" if structure.separable else "this model's blocks cannot be run apart"

    def stages(self, structure: Structure, targets: Sequence[Target]) -> list[Stage]:
        """The embeddings come first. In a block, the readers of each input in turn, and at last the routed experts."""
        blocks, calls = ({name: n for n, name in enumerate(names)} for names in (structure.blocks, structure.calls))
        found: dict[tuple[int, int], Stage] = {}
        for target in targets:
            position = calls[target.reads] if _is_paired(target) else len(calls)
            found.setdefault((blocks.get(target.block, -1), position), []).append(target)
        return [found[place] for place in sorted(found)]

    def fits(self, context: PipelineContext, stages: Sequence[Stage]) -> Iterator[dict[Target, Fit]]:
        models = SideBySide(context.runner, context.batches, context.states)
        for number, stage in enumerate(stages, 1):
            found: dict[Target, Fit] = {}
            later = [t.name for others in stages[number:] if others[0].block == stage[0].block for t in others]
            if _is_paired(stage[0]) or (stage[0].block and self.measures_inputs):
                with context.runner.progress.phase("fitting"):
                    models.advance_to(stage[0].block)
                    paired = _is_paired(stage[0])
                    found = self.fitted(context, stage, models, later) if paired else _routed(context, stage, models)
            yield found
        if context.keep_teacher and stages:
            with context.runner.progress.phase("fitting"):
                for batch, hidden in models.dense_head_inputs():
                    context.keep_teacher(batch, hidden)

    def fitted(self, context: PipelineContext, stage: Stage, models: SideBySide, later: list[str]) -> dict[Target, Fit]:
        """A stage of layers that read one input. Those `later` in the block are yet to change."""
        weights, (first, *others) = context.weights, stage
        gain = None if others or not self.follows_stream else weights.model.structure.writers.get(first.name)
        sums = DriftSums(context, first, first.rows if gain else first.columns)
        rounding, counts = context.input_rounding(first), context.input_weights(stage)
        writer = weights.original(first) if rounding and gain else None
        for batch, dense, compressed in models.watch([target.name for target in stage], later, outputs=bool(gain)):
            if batch.indices:
                lost = _round_inputs(compressed, rounding, writer) if rounding else None
                assert dense.inputs is not None and compressed.inputs is not None
                factors = [] if counts is None else [torch.cat([counts[at] for at in batch.indices]).sqrt_()[:, None]]
                if gain:
                    drift, by_stream = lacking(dense, compressed, gain, len(batch.ids))
                    sums.add(compressed.inputs, drift if lost is None else drift + lost, by_stream, *factors)
                    del drift, lost
                else:
                    sums.add(compressed.inputs, dense.inputs - compressed.inputs, *factors)
        totals, owned = sums.totals(), list(filter(weights.owns, stage))
        if not owned:
            return {}
        drifts = (totals[1] if gain else weights.original(target) @ totals[1] for target in owned)
        return self.solved(context, owned, totals[0], drifts)


@dataclass
class Sequential(InOrder):
    """The blocks go in order. Each matrix first moves toward the least-squares map from the inputs that it now gets to
    the dense model's outputs (GPTAQ, Li et al., arXiv 2504.02692; Qronos, Zhang et al., arXiv 2505.11695).

    Args:
        step: The share of the way to that map. null is as much as the amount of text bears out.
        tokens_per_channel: For the dense model's statistics, by the longest side of a matrix. null is all the text.
        text_share: Of the windows, for fitting.
        most_tokens_per_channel: For fitting, likewise. null is no bound.
    """

    step: float | None = None
    tokens_per_channel: int | None = 32
    text_share: float = 1.0
    most_tokens_per_channel: int | None = None
    follows_stream = measures_inputs = True

    def __post_init__(self) -> None:
        require(0 <= (self.step or 0) <= 1, f"pipeline.step must be from 0 to 1; got {self.step}.")
        require(0 < self.text_share <= 1, f"pipeline.text_share must be above 0 and at most 1; got {self.text_share}.")
        for option in ("tokens_per_channel", "most_tokens_per_channel"):
            tokens = getattr(self, option)
            require(tokens is None or tokens >= 1, f"pipeline.{option} must be at least 1; got {tokens}.")

    def window_count(self, structure: Structure, count: int, seq_len: int) -> int:
        tokens = _tokens_for(structure, self.most_tokens_per_channel) or count * seq_len
        return math.ceil(min(self.text_share * count, tokens / seq_len))

    def batch_size(self, structure: Structure, given: int, seq_len: int) -> int:
        """A GPU would wait for a small batch's launches. This one takes less memory than the widest Hessian does."""
        return given if self.trains_mlps else max(given, (_tokens_for(structure, 1) or 0) // (2 * seq_len))

    def dense_tokens(self, structure: Structure) -> int | None:
        return _tokens_for(structure, self.tokens_per_channel)

    def solved(
        self, context: PipelineContext, stage: Stage, hessian: Tensor, drifts: Iterable[Tensor]
    ) -> dict[Target, Fit]:
        if narrowed := context.narrowed(stage[0]):  # it reads its input alone
            moved = narrowed.matrix.sub_(context.weights.original(stage[0]))
            stays = hessian.new_zeros(len(hessian)).index_fill_(0, narrowed.kept, 1)
            drift = next(iter(drifts)).sub_(moved @ hessian).mul_(stays)
            hessian.mul_(stays).mul_(stays[:, None])
            (shift,) = self._shifts(context, stage[0], hessian, [drift], len(narrowed.kept))
            return {stage[0]: Fit(moved.add_(shift), hessian)}
        shifts = self._shifts(context, stage[0], hessian, list(drifts), len(hessian))
        return {target: Fit(shift, hessian) for target, shift in zip(stage, shifts, strict=True)}

    def _shifts(
        self, context: PipelineContext, reader: Target, hessian: Tensor, drifts: list[Tensor], channels: int
    ) -> list[Tensor]:
        prior, reach = context.prior_weight(channels), context.weights.reach(reader)[1]
        step = trusted_share(channels, context.tokens) if self.step is None else self.step
        return [shift.mul_(step) for shift in least_squares_step(drifts, hessian, prior, reach)]


def _tokens_for(structure: Structure, per_channel: int | None) -> int | None:
    """None, for all the text, in a model whose experts each see only a part of it."""
    inner = [target for target in structure.targets if target.block]
    if per_channel is None or any(target.expert_group for target in inner):
        return None
    return per_channel * max(max(target.rows, target.columns) for target in inner)


def _routed(context: PipelineContext, stage: Stage, models: SideBySide) -> dict[Target, Fit]:
    """The Hessians of the inputs that the compressed model's router gives each expert."""
    sums, share = token_sums(context, {target: context.weights.input_slot(target) for target in stage})

    def observers(batch: Batch) -> Observers:
        def add(target: Target, x: Tensor, _: Tensor) -> None:
            rounding = context.input_rounding(target)
            sums.add_gram(target, rounding(x) if rounding else x, share)

        return Observers({target.name: partial(add, target) for target in stage if batch.indices})

    models.observe_compressed(observers)
    totals = sums.totals()
    require_finite_inputs(stage[0], totals)
    return {target: Fit(hessian=mirrored(total)) for target, total in totals.items()}


def _is_paired(target: Target) -> bool:
    """A routed expert gets other tokens in the two models, so it has no pairs of inputs."""
    return bool(target.block and not target.expert_group)


def _round_inputs(compressed: Seen, rounding: Rounding, weight: Tensor | None) -> Tensor | None:
    """Have the layer's inputs as it will round them. Gives what that takes from the outputs of a `weight`."""
    assert compressed.inputs is not None
    exact, compressed.inputs = compressed.inputs, rounding(compressed.inputs)
    return None if weight is None else as_rows(exact - compressed.inputs) @ weight.T
