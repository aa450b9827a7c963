"""Trellis coding of matrices: scales and rotations make every tile look like normal noise, and LDLQ goes by tiles."""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import LDL, Cholesky, Hessians, ldls_of
from zssvd_pl.algorithm.ldlq import Codes, Problem, Tiles, ldlq
from zssvd_pl.algorithm.linalg import sent
from zssvd_pl.algorithm.quantizers.trellis_codes import Code, code_tiles
from zssvd_pl.portable.codec_packing_zssvd import decode_scales, encode_scales, grouped
from zssvd_pl.portable.codec_streams_zssvd import TILE, decode_strips, pack_streams, padded_to, rotated_back, rotated_in
from zssvd_pl.portable.layout_trellis_zssvd import GROUPS

_ROUNDS, _LONGEST = 3, 2**14
_WIDEST = 3.0  # the logarithm of a channel's scale over the median


class Shape(NamedTuple):
    """A matrix's rate and code, and the groups of its rows and of its columns. None is a side between two factors."""

    bits: float
    code: Code
    groups: tuple[int | None, int | None]


class Side(NamedTuple):
    """The rows or the columns of a matrix, which are divided by `scales` and then rotated in runs of `group`."""

    scales: Tensor
    group: int

    def into_codes(self, x: Tensor) -> Tensor:
        return rotated_in(x / self.scales, self.group)

    def from_codes(self, x: Tensor) -> Tensor:
        return rotated_back(x, self.group, len(self.scales)) * self.scales

    def factors(self, cholesky: Cholesky) -> LDL:
        """Of the Hessian in the terms of the codes, with the channels of a tile together."""
        return factors_of([(self, cholesky)])[0]

    def hessian(self, cholesky: Cholesky) -> Tensor:
        scales, rotate = self.scales, partial(rotated_in, group=self.group)
        if more := padded_to(len(scales), self.group) - len(scales):  # nothing reads the padding, so it costs little
            hessian = (cholesky.hessian(scales) * scales).mul_(scales[:, None])
            hessian = torch.block_diag(hessian, (1e-2 * hessian.diagonal().mean()).expand(more).diag())
            cholesky, scales = Cholesky(matrix=hessian), torch.ones_like(hessian[0])
        return cholesky.rotated(scales, rotate, GROUPS[-1])


def factors_of(sides: Sequence[tuple[Side, Cholesky]]) -> list[LDL]:
    """The rotation couples independent channels too. Among as many as a vocabulary has, that is left out."""
    coupled = [(side.group > 1 and len(side.scales) <= _LONGEST) or not one.is_diagonal for side, one in sides]
    full = iter(ldls_of((side.hessian(cholesky) for side, cholesky in itertools.compress(sides, coupled)), (TILE,)))
    return [
        next(full) if is_full else LDL(None, None, _group_means(cholesky.multiply(side.scales).square(), side.group))
        for (side, cholesky), is_full in zip(sides, coupled, strict=True)
    ]


def _group_means(costs: Tensor, group: int) -> Tensor:
    return rotated_in(grouped(costs[None], group)[0].mean(1).repeat_interleave(group), 1)


def channel_costs(factors: LDL) -> Tensor:
    """Of a unit of noise in each coded channel. Later tiles make up for it, but not its own."""
    order, triangle, pivots = factors
    assert pivots is not None
    if order is None or triangle is None:
        return pivots
    return pivots * _within_tiles(triangle).square().sum(-3).mT.flatten()[order.argsort()]


def feedback(down: LDL, across: LDL) -> float:
    """The power that is fed forward into a weight, on average, for each unit of noise in the earlier tiles."""
    triangles = (side.triangle for side in (down, across) if side.triangle is not None)
    return (
        math.prod(
            1 + float(triangle.norm() ** 2 - _within_tiles(triangle).norm() ** 2) / triangle[..., 0].numel()
            for triangle in triangles
        )
        - 1
    )


def widening(bits: float, fed: float) -> float:
    """How much wider the levels should lie for such feedback, whose noise in turn grows with them."""
    return float((1 - min(0.6, 0.5 * fed * 4.0**-bits)) ** -0.5)


def _within_tiles(triangle: Tensor) -> Tensor:
    return triangle.unflatten(-1, (-1, TILE)).unflatten(-3, (-1, TILE)).diagonal(dim1=-4, dim2=-2)


class Streams(NamedTuple):
    packed: Tensor
    code: Tensor
    rows: Side
    columns: Side

    def matrix(self) -> Tensor:
        return self.rows.from_codes(self.columns.from_codes(decode_strips(self.packed, self.code)).T).T


def even_sides(weight: Tensor, hessians: Hessians, groups: tuple[int | None, int | None]) -> tuple[Side, Side]:
    """Scales with which each group of rows and of columns has unit spread.

    A rotation gives a group the mean of its channels' spreads, and the mean of their costs. The product of the two is
    least for s^4 = spread^2 / cost, where the cost is what remains once all other channels have made up for an error.
    """
    squares, choleskys = weight.square(), (hessians.output, hessians.input)
    scales = [weight.new_ones(count) for count in weight.shape]
    costs = [
        cholesky.last_pivots(ones) if group else ones
        for cholesky, ones, group in zip(choleskys, scales, groups, strict=True)
    ]
    for _ in range(_ROUNDS):
        for side in (side for side in (1, 0) if groups[side]):
            others, group = scales[1 - side], groups[side] or 1
            spreads = (squares.T if side else squares) @ others.pow(-2) / len(others)
            spreads = spreads.clamp_min((1e-8 * spreads.mean()).clamp_min(1e-24))
            logs = (spreads.log() - costs[side].clamp_min(1e-30).log()) / 4
            relative = (logs - logs.median()).clamp(-_WIDEST, _WIDEST).exp()
            means = grouped((spreads / relative.square())[None], group)[0].mean(1)
            scales[side] = relative * means.sqrt().repeat_interleave(group)[: len(relative)]
    return Side(scales[0], groups[0] or 1), Side(scales[1], groups[1] or 1)


def code_matrices(
    weights: Sequence[Tensor], all_hessians: Sequence[Hessians], shapes: Sequence[Shape]
) -> list[Streams]:
    """Matrices of about one shape, together."""
    problems, sides = [], []
    evened = [
        [
            side._replace(scales=decode_scales(*encode_scales(side.scales)))
            for side in even_sides(weight, hessians, groups)
        ]
        for weight, hessians, (*_, groups) in zip(weights, all_hessians, shapes, strict=True)
    ]
    downs = factors_of([(rows, hessians.output) for (rows, _), hessians in zip(evened, all_hessians, strict=True)])
    acrosses = factors_of(
        [(columns, hessians.input) for (_, columns), hessians in zip(evened, all_hessians, strict=True)]
    )
    for weight, (bits, code, groups), (rows, columns), down, across in zip(
        weights, shapes, evened, downs, acrosses, strict=True
    ):
        unit = widening(bits, feedback(down, across)) / code.spread
        if groups[1]:  # a side between two factors has no scales to take it
            columns = columns._replace(scales=columns.scales * unit)
        else:
            rows = rows._replace(scales=rows.scales * unit)
        problems.append(Problem(rows.into_codes(columns.into_codes(weight).T).T, down, across))
        sides.append((rows, columns))
    found = ldlq(problems, (TILE, TILE), partial(_round_tiles, [shape[:2] for shape in shapes]))
    return [
        Streams(pack_streams(codes["bits"], round(TILE * bits)), code.tensor(codes["bits"].device), *both)
        for codes, (bits, code, _), both in zip(found, shapes, sides, strict=True)
    ]


def _round_tiles(rates: list[tuple[float, Code]], tiles: Tiles) -> tuple[Tensor, Codes]:
    """One search for each rate. The tiles that only pad a smaller matrix are left out."""
    targets = tiles.targets.reshape(len(tiles.members), -1, TILE * TILE)
    places: dict[tuple[float, Code], list[int]] = {}
    for place, member in enumerate(tiles.members):
        if member is not None:
            places.setdefault(rates[member], []).append(place)
    values, symbols = targets.clone(), torch.zeros_like(targets, dtype=torch.uint8)
    for (bits, code), some in places.items():
        index = slice(None) if len(some) == len(targets) else sent(torch.tensor(some, device="cpu"), targets.device)
        found = code_tiles(targets[index].flatten(0, 1), code, bits)
        values[index], symbols[index] = (part.view(len(some), -1, TILE * TILE) for part in found)
    return values.view(tiles.targets.shape), {"bits": symbols.view(tiles.targets.shape)}
