"""Quantizers whose weights are scale * level + offset, with one scale and offset for each group of a row.

A group's are searched for just before it is rounded, on targets that hold all errors fed forward so far, and each is
judged by its error under the Hessian's pivots.
"""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import ADMM, REFITTING
from zssvd_pl.algorithm.hessians import Cholesky, Hessians
from zssvd_pl.algorithm.ldlq import Codes, Tiles, by_columns
from zssvd_pl.algorithm.quantizers.block import BlockQuantizer
from zssvd_pl.algorithm.quantizers.grid_rounding import even_columns, shared_columns
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.portable.layout_rows_zssvd import ScaledScheme
from zssvd_pl.portable.layout_zssvd import Tensors

_OWN_EVENING = 0.2
_TRIED_ON_CPU, _TRIED_ON_DEVICE = 2**18, 2**26  # numbers at once


class Grids(NamedTuple):
    """Of groups, which lie along the last dimension."""

    scale: Tensor
    offset: Tensor

    def places(self, targets: Tensor) -> Tensor:
        return (targets - self.offset).div_(self.scale.clamp_min(1e-30))

    def values(self, levels: Tensor) -> Tensor:
        return torch.addcmul(self.offset, levels, self.scale)


class GroupQuantizer(BlockQuantizer):
    """Its codes are `levels`, which bfloat16 must hold, and each group's `scale` and `offset`."""

    scheme: ScaledScheme
    column_scales: tuple[bool | str, ...] = (False, "shared", "own")
    annealing = 0

    @abstractmethod
    def levels(self, places: Tensor) -> Tensor:
        """The nearest. `places` is used up."""

    @abstractmethod
    def trials(self, targets: Tensor) -> Grids:
        """Those that are worth trying and can be stored, along a new first dimension."""

    @abstractmethod
    def refitted(self, levels: Tensor, targets: Tensor, importance: Tensor, old: Grids) -> Grids:
        """Those that can be stored, and bring these levels nearest to their targets."""

    def schemes(self, rows: int, columns: int) -> list[ScaledScheme]:
        kinds = () if columns % self.groups[0] else self.column_scales
        return [replace(self.scheme, column_scales=kind) for kind in kinds]

    def with_admm(self, steps: int) -> Self:
        twin = copy.copy(self)
        twin.annealing = steps
        return twin

    def expected_errors(
        self, schemes: Sequence[Any], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        down, across = hessians.output.importances(weight[:, 0]), hessians.input.importances(weight[0])
        scales = (_column_scales(hessians.input, weight, scheme.column_scales) for scheme in schemes)
        return [self.sampled_error(weight, down, across, divisors) for divisors in scales]

    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        kinds = [cast(ScaledScheme, job.layout.scheme).column_scales for job in jobs]
        scales = list(map(_column_scales, (job.hessians.input for job in jobs), (j.matrices[0] for j in jobs), kinds))
        coded = [
            job._replace(matrices=[job.matrices[0] / divisors]) if kind else job
            for job, kind, divisors in zip(jobs, kinds, scales, strict=True)
        ]
        problems = self.problems(coded, scales)
        found = dict(enumerate(self.solve(problems)))
        for places in ADMM.batches(problems) if self.annealing else ():
            refined = self._refined([found[place] for place in places], ADMM([problems[place] for place in places]))
            found |= zip(places, refined, strict=True)
        return [
            self.tensors(job.layout, codes) | ({"input_scale": divisors.view(torch.uint8)} if kind else {})
            for job, kind, divisors, codes in zip(jobs, kinds, scales, found.values(), strict=True)
        ]

    def round(self, tiles: Tiles) -> tuple[Tensor, Codes]:
        targets, pivots = tiles.targets, tiles.pivots
        grids = self._best(self.trials(targets), targets, pivots)
        fitted = self.refitted(self.levels(grids.places(targets)), targets, pivots, grids)
        grids = self._best(Grids(*map(torch.stack, zip(grids, fitted, strict=True))), targets, pivots)

        def nearest(run: Tiles) -> tuple[Tensor, Codes]:
            levels = self.levels(grids.places(run.targets))
            return grids.values(levels), {"levels": levels}

        values, codes = by_columns(tiles, min(tiles.step, self.groups[0]), nearest)
        return values, {"levels": codes["levels"].bfloat16(), **grids._asdict()}

    def _best(self, trials: Grids, targets: Tensor, pivots: Tensor) -> Grids:
        count = max(1, (_TRIED_ON_CPU if targets.is_cpu else _TRIED_ON_DEVICE) // targets.numel())
        errors = [
            some.values(self.levels(some.places(targets))).sub_(targets).square_().mul_(pivots).sum(-1, keepdim=True)
            for some in map(Grids, trials.scale.split(count), trials.offset.split(count))
        ]
        best = torch.cat(errors).min(0, keepdim=True).indices
        return Grids(*(field.gather(0, best)[0] for field in trials))

    def _refined(self, starts: list[Codes], annealing: ADMM) -> list[Codes]:
        """Other levels and grids, if they are better. Here it is [matrices, rows, groups, weights]."""
        shape = (-1, self.groups[0])
        levels = torch.stack([start["levels"] for start in starts]).unflatten(2, shape)
        grids = Grids(*(torch.stack([start[name] for start in starts])[..., None] for name in Grids._fields))
        importance = annealing.across.units.square().unflatten(1, shape)[:, None]

        def nearest(targets: Tensor, done: float) -> Tensor:
            nonlocal levels, grids
            groups = targets.unflatten(2, shape)
            found = self.levels(grids.places(groups))
            grids = self.refitted(found, groups, importance, grids) if done <= REFITTING else grids
            levels = found.bfloat16()
            return grids.values(found).flatten(2)

        better = annealing.search(grids.values(levels.float()).flatten(2), nearest, self.annealing)
        fields = {"levels": levels, **grids._asdict()}
        return [
            {name: field[number].flatten(1) for name, field in fields.items()} if better[number] else start
            for number, start in enumerate(starts)
        ]


def _column_scales(cholesky: Cholesky, weight: Tensor, kind: str | bool) -> Tensor:
    """A layer's `own` are powers of two, as the scales and offsets of the layer before take those over exactly."""
    ones = torch.ones_like(weight[0])
    if kind == "own":
        return even_columns(weight, cholesky.importances(ones), _OWN_EVENING).log2().round().clamp(-3, 3).exp2()
    return shared_columns(cholesky, ones) if kind else ones
