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

from zssvd_pl.algorithm.admm import ADMM, REFITTING, best_factors
from zssvd_pl.algorithm.hessians import Cholesky
from zssvd_pl.algorithm.ldlq import Codes, Tiles, by_columns
from zssvd_pl.algorithm.quantizers.ggml_kernel import NativeSearch
from zssvd_pl.algorithm.quantizers.scaled import ScaledQuantizer, trials_at_once
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import Trainable, TrainableBlocks
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.layout_ggml_zssvd import GGMLScheme, column_places
from zssvd_pl.portable.layout_zssvd import Layout, Tensors

Scales = tuple[Tensor, Tensor]  # of sub-blocks: the factor on their levels, and what is then subtracted


class GGMLQuantizer(ScaledQuantizer):
    """A subclass is named after its block type. In its methods the last dimension is one sub-block."""

    scheme: GGMLScheme
    native: NativeSearch
    codebook: Tensor | None = None

    def __init__(self) -> None:
        kind = self.kind = BLOCK_TYPES[self.name]
        self.run = 8 if kind.vector > 1 else 1  # the weights whose codes depend on each other
        self.groups = (kind.block, kind.sub_block, self.run)
        self.scheme = GGMLScheme(type=kind.name, bits=round(8 * kind.size / kind.block, 2), column_scales=False)

    @abstractmethod
    def trials(self, targets: Tensor, thorough: bool) -> Scales:
        """Scales that are worth trying, along a new first dimension."""

    @abstractmethod
    def levels(self, places: Tensor, weights: Tensor) -> tuple[Tensor, Codes]:
        """The levels nearest to `places`, where errors count by `weights`, and their codes."""

    @abstractmethod
    def misses(self, places: Tensor, weights: Tensor) -> Tensor:
        """The weighted squared distance from those levels, summed over the last dimension. `places` is used up."""

    def misses_by_torch(self, targets: Tensor, weights: Tensor, inverses: Tensor, starts: Tensor) -> Tensor:
        """Those at the places `targets * inverses + starts`, for each trial."""
        count = trials_at_once(targets)
        trials = zip(starts.split(count), inverses.split(count), strict=True)
        return torch.cat([self.misses(torch.addcmul(start, targets, inverse), weights) for start, inverse in trials])

    def storable(self, own: Tensor) -> Tensor:
        """Mostly above one, where the float16 scales that take them over keep their digits."""
        return own.clamp(math.exp(-2), math.e) * math.e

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
        kind, weights = self.kind, annealing.across.units.square().view(len(starts), 1, -1, self.kind.block)
        shape = (weights.shape[2], -1, kind.sub_block)
        fields = {name: torch.stack([one[name] for one in starts]).unflatten(2, (shape[0], -1)) for name in starts[0]}
        importance, codebook = weights.view(len(starts), 1, *shape), self._codebook_on(weights.device)

        def nearest(targets: Tensor, done: float) -> Tensor:
            scale, least = (per_sub_block[..., None] for per_sub_block in self._scales_of(fields))
            above = targets.unflatten(2, shape) + least
            levels, codes = self.levels(above * _inverse(scale), importance)
            fields.update({name: field.short().flatten(3) for name, field in codes.items()})
            del codes
            if done <= REFITTING:
                if "scales" in fields:
                    fitted, halves = best_factors(levels, above, importance), {n: fields[n] for n in kind.halves}
                    fields["scales"] = self._storable(halves, fitted[..., 0], least[..., 0])["scales"]
                del levels, above
                values = kind.values(fields, codebook)
                factors = best_factors(values, targets.view(values.shape), weights).clamp(0.5, 2)
                fields.update({name: _as_half(fields[name] * factors) for name in kind.halves})
            return kind.values(fields, codebook).flatten(2)

        better = annealing.search(kind.values(fields, codebook).flatten(2), nearest, self.annealing)
        return [
            {name: field[number].flatten(1) for name, field in fields.items()} if better[number] else start
            for number, start in enumerate(starts)
        ]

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
            levels, codes = self.levels(torch.addcmul(start, run.targets, inverse), weights)
            return levels.mul_(scale).sub_(least), codes

        values, codes = by_columns(tiles, width, round_run)
        fields = {name: field[..., 0] for name, field in fields.items()}
        return values, {name: field.short() for name, field in codes.items()} | fields

    def _best(self, targets: Tensor, weights: Tensor, scales: Tensor, mins: Tensor) -> Tensor:
        """Which trial misses least."""
        inverses = _inverse(scales)
        search = self.native.misses if NativeSearch.serves(targets) else self.misses_by_torch
        errors = search(targets, weights, inverses, mins * inverses)
        nothing = ((targets + mins[:1]).square_().mul_(weights)).sum(-1, keepdim=True)
        return torch.where(scales == 0, nothing, errors.mul_(scales.square())).min(0, keepdim=True).indices


def _as_half(values: Tensor) -> Tensor:
    return values.clamp(-65504, 65504).half().float()


def _inverse(values: Tensor) -> Tensor:
    return torch.where(values.abs() < 1e-30, 0, values.reciprocal())
