"""Quantizers whose weights are scale * level + offset, with one scale and offset for each group of a row.

A group's are searched for just before it is rounded, on targets that hold all errors fed forward so far, and each is
judged by its error under the Hessian's pivots.
"""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm.admm import ADMM, REFITTING
from zssvd_pl.algorithm.ldlq import Codes, Tiles, by_columns
from zssvd_pl.algorithm.quantizers.levels import trials_at_once
from zssvd_pl.algorithm.quantizers.scaled import ScaledQuantizer


class Grids(NamedTuple):
    """Of groups, which lie along the last dimension."""

    scale: Tensor
    offset: Tensor

    def places(self, targets: Tensor) -> Tensor:
        return (targets - self.offset).div_(self.scale.clamp_min(1e-30))

    def values(self, levels: Tensor) -> Tensor:
        return torch.addcmul(self.offset, levels, self.scale)


class GroupQuantizer(ScaledQuantizer):
    """Its codes are `levels`, which bfloat16 must hold, and each group's `scale` and `offset`."""

    @abstractmethod
    def levels(self, places: Tensor) -> Tensor:
        """The nearest. `places` is used up."""

    @abstractmethod
    def trials(self, targets: Tensor) -> Grids:
        """Those that are worth trying and can be stored, along a new first dimension."""

    @abstractmethod
    def refitted(self, levels: Tensor, targets: Tensor, importance: Tensor, old: Grids) -> Grids:
        """Those that can be stored, and bring these levels nearest to their targets."""

    def storable(self, scales: Tensor) -> Tensor:
        """Powers of two, which change no digit of a scale or an offset."""
        return scales.log2().round().exp2()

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
        count = trials_at_once(targets)
        errors = [
            some.values(self.levels(some.places(targets))).sub_(targets).square_().mul_(pivots).sum(-1, keepdim=True)
            for some in map(Grids, trials.scale.split(count), trials.offset.split(count))
        ]
        best = torch.cat(errors).min(0, keepdim=True).indices
        return Grids(*(field.gather(0, best)[0] for field in trials))

    def refined(self, starts: list[Codes], annealing: ADMM) -> list[Codes]:
        """Here it is [matrices, rows, groups, weights]."""
        shape = (-1, self.groups[0])
        levels = torch.stack([start["levels"] for start in starts]).unflatten(2, shape)
        grids = Grids(*(torch.stack([start[name] for start in starts])[..., None] for name in Grids._fields))
        importance = annealing.units.square().unflatten(2, shape)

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
