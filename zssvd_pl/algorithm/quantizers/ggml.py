"""What llama.cpp's block types share: two levels of scales, fitted just before their block is rounded.

A block's float16 scales are fitted to its targets, which hold all errors fed forward so far. Each sub-block's
integer scales are then searched for on the targets as the sub-blocks before it have left them, and its weights are
rounded one after the other. In a long row several sub-blocks, and several weights, go at once.
"""

import math
from abc import abstractmethod
from functools import partial
from typing import cast

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import ADMM, REFITTING
from zssvd_pl.algorithm.hessians import Cholesky
from zssvd_pl.algorithm.ldlq import Codes, Tiles, by_columns
from zssvd_pl.algorithm.quantizers.levels import Levels, Moments
from zssvd_pl.algorithm.quantizers.scaled import ScaledQuantizer
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import Trainable, TrainableBlocks
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.layout_ggml_zssvd import GGMLScheme, column_places
from zssvd_pl.portable.layout_zssvd import Layout, Tensors

Scales = tuple[Tensor, Tensor]  # of sub-blocks: the factor on their levels, and what is then subtracted


class GGMLQuantizer(ScaledQuantizer):
    """A subclass is named after its block type. In its methods the last dimension is one sub-block."""

    scheme: GGMLScheme
    levels: Levels
    codebook: Tensor | None = None

    def __init__(self) -> None:
        kind = self.kind = BLOCK_TYPES[self.name]
        self.run = 8 if kind.vector > 1 else 1  # the weights whose codes depend on each other
        self.groups = (kind.block, kind.sub_block, self.run)
        self.scheme = GGMLScheme(type=kind.name, bits=round(8 * kind.size / kind.block, 2), column_scales=False)

    evening_limits = -2.0, 1.0

    @abstractmethod
    def trials(self, targets: Tensor, thorough: bool) -> Scales:
        """Scales that are worth trying, along a new first dimension."""

    def storable(self, scales: Tensor) -> Tensor:
        """Mostly above one, where the float16 scales that take them over keep their digits."""
        return scales * math.e

    def as_coded(self, job: Job, scales: Tensor) -> tuple[Job, Tensor]:
        job, scales = super().as_coded(job, scales)
        if not (order := cast(GGMLScheme, job.layout.scheme).column_order):
            return job, scales
        places = column_places(order, len(scales), scales.device)
        across = Cholesky(matrix=job.hessians.input.hessian(scales)[places][:, places])
        return Job(job.layout, [job.matrices[0][:, places]], job.hessians._replace(input=across)), scales[places]

    def tensors(self, layout: Layout, codes: Codes) -> Tensors:
        blocks = self.kind.pack(
            {name: field.unflatten(1, (layout.columns // self.kind.block, -1)) for name, field in codes.items()}
        )
        codebook = self._codebook_on(blocks.device)
        return {"weight": blocks} | ({} if codebook is None else {"codebook": codebook})

    def trainable(self, layout: Layout) -> Trainable:
        return TrainableBlocks(layout)

    def round(self, tiles: Tiles) -> tuple[Tensor, Codes]:
        halves: Codes = {}
        if "scales" in self.kind.fields:
            targets, weights = (
                tensor.unflatten(2, (-1, self.kind.sub_block)) for tensor in (tiles.targets, tiles.pivots)
            )
            trials = self.trials(targets, thorough=False)
            best = self._best(targets, weights, *trials)
            halves = self._block_scales(*(trial.gather(0, best)[0, ..., 0] for trial in trials))
        span = min(self.kind.block, self.kind.sub_block * tiles.step)
        values, codes = by_columns(tiles, span, partial(self._round_sub_blocks, halves))
        return values, codes | halves

    def refined(self, starts: list[Codes], annealing: ADMM) -> list[Codes]:
        """Here it is [matrices, rows, blocks, sub-blocks, weights]."""
        kind, shape = self.kind, (annealing.units.shape[2] // self.kind.block, -1, self.kind.sub_block)
        fields = {name: torch.stack([one[name] for one in starts]).unflatten(2, (shape[0], -1)) for name in starts[0]}
        importance = annealing.units.square().unflatten(2, shape)
        levels, weights = kind.levels(fields, self._codebook_on(importance.device)).short(), importance.sum(-1)
        fields = {name: field for name, field in fields.items() if name not in ("codes", "signs")}

        def values() -> Tensor:
            scale, least = self._scales_of(fields)
            return torch.addcmul(-least[..., None], levels, scale[..., None]).flatten(2)

        def nearest(targets: Tensor, done: float) -> Tensor:
            nonlocal levels
            scale, least = self._scales_of(fields)
            inverse = _inverse(scale)[..., None]
            levels, moments = self.levels.fit(
                targets.unflatten(2, shape), importance, inverse, least[..., None] * inverse
            )
            if done <= REFITTING:
                self._refit(fields, Moments(*(sums[..., 0] for sums in moments)), least, weights)
            return values()

        better = annealing.search(values(), nearest, self.annealing)
        fields |= self._nearest(levels.float().flatten(3), torch.ones_like(importance).flatten(3))[1]
        return [
            {name: field[number].flatten(1) for name, field in fields.items()} if better[number] else start
            for number, start in enumerate(starts)
        ]

    def _refit(self, fields: Codes, moments: Moments, least: Tensor, weights: Tensor) -> None:
        """By least squares: each sub-block's scale, and then a factor on each block."""
        halves = {name: fields[name] for name in self.kind.halves}
        if "scales" in fields:
            fitted = moments._replace(products=moments.products + least * moments.levels).best_factors()
            fields["scales"] = self._storable(halves, fitted, least)["scales"]
        scale, _ = self._scales_of(fields)
        scaled = Moments(moments.products * scale, moments.squares * scale**2, moments.levels * scale, moments.targets)
        of_blocks = Moments(*(sums.sum(-1, keepdim=True) for sums in scaled.about(least, weights)))
        factors = of_blocks.best_factors().clamp(0.5, 2)
        fields.update({name: _as_half(half * factors) for name, half in halves.items()})

    def _nearest(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Codes]:
        levels, codes = self.levels.nearest(places, weights)
        return levels, {"codes": codes} | ({"signs": levels < 0} if "signs" in self.kind.fields else {})

    def _codebook_on(self, device: torch.device) -> Tensor | None:
        return None if self.codebook is None else self.codebook.to(device, copy=True)

    def _block_scales(self, scales: Tensor, mins: Tensor) -> Codes:
        """Such that the largest of the sub-blocks' takes the largest integer."""
        kind, extreme = self.kind, scales.gather(-1, scales.abs().argmax(-1, keepdim=True))
        furthest = kind.scale_start if kind.scale_start < 0 else kind.scale_start + kind.scale_unit * kind.top("scales")
        halves = {"d": _as_half(extreme / furthest)}
        return halves | (
            {"dmin": _as_half(mins.amax(-1, keepdim=True) / kind.top("mins"))} if "mins" in kind.fields else {}
        )

    def _storable(self, halves: Codes, scales: Tensor, mins: Tensor) -> Codes:
        """The fields that come nearest to these scales."""
        kind = self.kind
        if not halves:
            return {"d": _as_half(scales)} | ({"dmin": _as_half(-mins)} if "dmin" in kind.halves else {})
        steps = {"scales": (scales * _inverse(halves["d"]) - kind.scale_start) / kind.scale_unit}
        steps |= {"mins": mins * _inverse(halves["dmin"])} if "dmin" in halves else {}
        return {name: step.round_().clamp_(0, kind.top(name)) for name, step in steps.items()}

    def _scales_of(self, fields: Codes) -> Scales:
        scales = self.kind.scales(fields)
        return scales, self.kind.mins(fields) if "dmin" in fields else torch.zeros_like(scales)

    def _round_sub_blocks(self, halves: Codes, tiles: Tiles) -> tuple[Tensor, Codes]:
        size, spread = self.kind.sub_block, {name: half[..., None] for name, half in halves.items()}
        targets, pivots = (tensor.unflatten(2, (-1, size)) for tensor in (tiles.targets, tiles.pivots))
        trials = self._storable(spread, *self.trials(targets, thorough=True))
        best = self._best(targets, pivots, *self._scales_of(spread | trials))
        fields = {name: trial.gather(0, best)[0] for name, trial in trials.items()}
        scale, least = self._scales_of(spread | fields)
        inverse, width = _inverse(scale), min(tiles.targets.shape[2], max(self.run, tiles.step))
        columns = (
            term.expand_as(targets).flatten(2).split(width, 2) for term in (scale, least, inverse, least * inverse)
        )
        terms = zip(*columns, strict=True)

        def round_run(run: Tiles) -> tuple[Tensor, Codes]:
            scale, least, inverse, start = next(terms)
            weights = run.pivots if self.run == 1 else run.pivots @ run.upper.square().mT  # no feedback within it
            levels, codes = self._nearest(torch.addcmul(start, run.targets, inverse), weights)
            return levels.mul_(scale).sub_(least), codes

        values, codes = by_columns(tiles, width, round_run)
        fields = {name: field[..., 0] for name, field in fields.items()}
        return values, {name: field.short() for name, field in codes.items()} | fields

    def _best(self, targets: Tensor, weights: Tensor, scales: Tensor, mins: Tensor) -> Tensor:
        """Which trial misses least."""
        inverses = _inverse(scales)
        errors = self.levels.misses(targets, weights, inverses, mins * inverses)
        nothing = ((targets + mins[:1]).square_().mul_(weights)).sum(-1, keepdim=True)
        return torch.where(scales == 0, nothing, errors.mul_(scales.square())).min(0, keepdim=True).indices


def _as_half(values: Tensor) -> Tensor:
    return values.clamp(-65504, 65504).half().float()


def _inverse(values: Tensor) -> Tensor:
    return torch.where(values.abs() < 1e-30, 0, values.reciprocal())
