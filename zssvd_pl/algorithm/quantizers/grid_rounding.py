"""Scalar quantization: 2 to 8 bits on an even grid, with a scale and a zero point for each group of a row.

Channels go in act-order while the groups stay where they are, so the grids are chosen before any entry is rounded.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from zssvd_pl.algorithm.admm import ADMM, REFITTING
from zssvd_pl.algorithm.hessians import LDL, Cholesky, Hessians, factor_together, ldls_of, reach_of
from zssvd_pl.algorithm.ldlq import Codes, Line, Problem, Tiles, by_antidiagonals, ldlq, step_along
from zssvd_pl.algorithm.quantizers.factors import round_pair
from zssvd_pl.algorithm.quantizers.levels import EvenLevels
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.portable.codec_packing_zssvd import Rounded, decode_scales, encode_scales, grouped, lowest_zero, rotate

_TILE = 32  # steps each way; half as many if they are long
_NUMBERS = 2**24
_EVENING, _WIDEST = {False: 0.125, True: 0.25}, 5.6  # by whether the groups are rotated; the log of 256
_SHARED_EVENING = 0.1
# The shares of a group's range that its grid may span. The fewer the levels, the more it pays to clip.
_CLIPS = {2: (0.56, 0.63, 0.7, 0.78, 0.88, 1.0), 3: (0.76, 0.82, 0.88, 0.94, 1.0), 4: (0.88, 0.92, 0.96, 1.0)}
_DEEPEST = {2: 0.35, 3: 0.5, 4: 0.65, 5: 0.8, 6: 0.9}  # for a grid that one far entry widens for very many

Coded = tuple[Tensor, LDL, Tensor | None]


@dataclass(frozen=True)
class Grid:
    """How a matrix is rounded; `Rounded` and the storage `Packed` explain most fields.

    Attributes:
        column_scales: `shared` ones depend on the inputs alone.
        symmetric: Every zero point is the upper of the two middle codes.
        annealing: Steps of ADMM after the error feedback, where both Hessians are full.
    """

    bits: int
    group: int
    column_scales: bool | str = False
    rotated: bool = False
    whole_zeros: bool = False
    symmetric: bool = False
    annealing: int = 0


def round_matrices(weights: Sequence[Tensor], all_hessians: Sequence[Hessians], grids: Sequence[Grid]) -> list[Rounded]:
    """Matrices of about one shape and of one group size, together."""
    problems, rounded = [], []
    factor_together(hessians.output for hessians in all_hessians)
    all_coded = all_as_coded(weights, [hessians.input for hessians in all_hessians], grids)
    for (coded, across, columns), hessians, grid in zip(all_coded, all_hessians, grids, strict=True):
        importance = across.importances(coded[0])
        pieces = coded.split(max(1, _NUMBERS // coded.shape[1]))
        chosen = [choose_grid(piece, importance, grid) for piece in pieces]
        scale, zero = (torch.cat(values) for values in zip(*chosen, strict=True))
        scale = decode_scales(*encode_scales(scale))  # as it will be stored, so that storing it adds no error
        problems.append(Problem(coded, hessians.output.ldl, across))
        rounded.append(Rounded(coded, scale, zero, grid.group, columns, grid.rotated))
    rows = max(min(len(problem.weight), 4 * problem.coupled_rows) for problem in problems)
    step = step_along(rows), step_along(max(weight.shape[1] for weight in weights))
    scales, zeros = _stacked([one.scale for one in rounded], 1), _stacked([one.zero for one in rounded], 0)
    tops = scales.new_tensor([2**grid.bits - 1 for grid in grids])
    round_tiles = partial(_round_tiles, scales, zeros, tops, grids[0].group, step)
    count = _TILE if max(step) <= 2 else _TILE // 2
    codes = ldlq(problems, (count * step[0], count * step[1]), round_tiles)
    refined = {place: one._replace(codes=codes[place]["codes"]) for place, one in enumerate(rounded)}
    for places in ADMM.batches(problems) if grids[0].annealing else ():
        annealing = ADMM([problems[place] for place in places])
        found = _refined([refined[place] for place in places], annealing, tops[places], grids[0].annealing)
        refined |= zip(places, found, strict=True)
        del annealing  # before the next is made
    return list(refined.values())


def _refined(starts: list[Rounded], annealing: ADMM, tops: Tensor, steps: int) -> list[Rounded]:
    """Other codes and scales, if they are better. The zero points stay: moving them too gains nothing.

    Here it is [matrices, rows, groups, weights].
    """
    group, columns = starts[0].group, starts[0].codes.shape[1]
    codes, first, zero = (torch.stack(parts) for parts in zip(*(start[:3] for start in starts), strict=True))
    even, first, zero = EvenLevels(0, tops), first[..., None], zero[..., None]

    def in_groups(matrices: Tensor) -> Tensor:
        return grouped(matrices.flatten(0, 1), group).unflatten(0, (len(starts), -1))

    levels, scale, importance = in_groups(codes), first, in_groups(annealing.units.square())
    weights = importance.sum(-1, keepdim=True)

    def values() -> Tensor:
        return torch.addcmul(-zero * scale, levels, scale).flatten(2)[..., :columns]

    def nearest(targets: Tensor, done: float) -> Tensor:
        nonlocal levels, scale
        levels, moments = even.fit(in_groups(targets), importance, scale.reciprocal(), zero)
        if done <= REFITTING:
            fitted = moments.about(zero, weights).best_factors().clamp(first / 2, first * 2)
            scale = torch.stack([decode_scales(*encode_scales(one)) for one in fitted])
        return values()

    better, codes = annealing.search(values(), nearest, steps), levels.flatten(2)[..., :columns].byte()
    return [
        start._replace(codes=codes[number], scale=scale[number, ..., 0]) if better[number] else start
        for number, start in enumerate(starts)
    ]


def _stacked(matrices: Sequence[Tensor], fill: float) -> Tensor:
    rows, columns = (max(matrix.shape[side] for matrix in matrices) for side in (0, 1))
    return torch.stack([pad(one, (0, columns - one.shape[1], 0, rows - len(one)), value=fill) for one in matrices])


def _round_tiles(
    scales: Tensor, zeros: Tensor, tops: Tensor, group: int, step: tuple[int, int], tiles: Tiles
) -> tuple[Tensor, Codes]:
    places = (tiles.problem * scales.shape[1] + tiles.rows) * scales.shape[2] + tiles.columns // group
    steps, top = scales.flatten()[places], tops[tiles.problem][..., None]
    offsets, bottom = zeros.flatten()[places].mul_(steps), torch.zeros_like(top)
    above = tiles.targets.add_(offsets)  # a code is now a plain multiple of its step

    def errors_in(line: Line) -> Tensor:
        targets, step_sizes = line(above), line(steps)
        return torch.addcmul(targets, (targets / step_sizes).round_().clamp_(bottom, top), step_sizes, value=-1)

    by_antidiagonals(tiles, step, errors_in)
    codes = above.div_(steps).round_().clamp_(bottom[..., 0], top[..., 0])
    return codes * steps - offsets, {"codes": codes.byte()}


def as_coded(weight: Tensor, cholesky: Cholesky, grid: Grid) -> Coded:
    return all_as_coded([weight], [cholesky], [grid])[0]


def all_as_coded(weights: Sequence[Tensor], choleskys: Sequence[Cholesky], grids: Sequence[Grid]) -> list[Coded]:
    """Each matrix that the codes are to stand for, the input Hessian's factors in its terms, and the column scales.

    A rotation within each group spreads a column that is large, or costly, over the others, as the Hadamard transforms
    of QuIP# (Tseng et al., arXiv 2402.04396) and QuaRot (Ashkboos et al., arXiv 2404.00456) do over whole rows.
    """
    pairs = list(zip(choleskys, grids, strict=True))
    factor_together(cholesky for cholesky, grid in pairs if not grid.rotated)
    factor_together((cholesky for cholesky, grid in pairs if grid.rotated and grid.column_scales), triangles=False)
    found = list(map(_scaled, weights, choleskys, grids))
    rotations = {place: partial(rotate, group=grid.group) for place, grid in enumerate(grids) if grid.rotated}
    hessians = (
        choleskys[place].rotated(_or_ones(found[place]), rotation, grids[place].group)
        for place, rotation in rotations.items()
    )
    for (place, rotation), factors in zip(rotations.items(), ldls_of(hessians), strict=True):
        found[place] = rotation(found[place][0]), factors, found[place][2]
    return found


def _or_ones(coded: Coded) -> Tensor:
    return torch.ones_like(coded[0][0]) if coded[2] is None else coded[2]


def _scaled(weight: Tensor, cholesky: Cholesky, grid: Grid) -> Coded:
    """Before any rotation, and without factors if one follows."""
    if not (grid.rotated or grid.column_scales):
        return weight, cholesky.ldl, None
    columns = torch.ones_like(weight[0])
    factors = LDL(None, None, None) if grid.rotated else cholesky.new_ldl()
    importance = (cholesky if grid.rotated else factors).importances(columns) if grid.column_scales else columns
    if grid.column_scales:
        shared = grid.column_scales == "shared"
        columns = (
            shared_columns(cholesky, columns) if shared else even_columns(weight, importance, _EVENING[grid.rotated])
        )
        columns = decode_scales(*encode_scales(columns))
    if not grid.rotated:
        order, triangle, _ = factors
        if order is not None and triangle is not None:
            triangle = triangle.mul_(columns[order, None]).div_(columns[order])
        return weight / columns, LDL(order, triangle, importance * columns**2), columns
    return weight / columns, factors, columns if grid.column_scales else None


def even_columns(weight: Tensor, importance: Tensor, exponent: float, limits: tuple[float, float] = (-3, 3)) -> Tensor:
    """A column's own share of the step: less where errors cost more, after AWQ (Lin et al., arXiv 2306.00978).

    A group's error is its mean squared entry times its summed importance, which s^4 = spread / importance minimises.
    Without a rotation half of that exponent does better, as a group's grid must span its largest entry.
    """
    return _evening(reach_of(weight)[1], importance, exponent, limits)


def shared_columns(cholesky: Cholesky, ones: Tensor) -> Tensor:
    """The same, but alike for all layers that read one norm, so that it can take them over."""
    if cholesky.power is None:
        return ones
    return _evening(ones if cholesky.reach is None else cholesky.reach, cholesky.power, _SHARED_EVENING, (-2, 2))


def _evening(spread: Tensor, importance: Tensor, exponent: float, limits: tuple[float, float]) -> Tensor:
    """Each column is first brought to the usual size, so that it does not matter how its channel was scaled."""
    sizes = spread.clamp_min(1e-30).log() / 2
    sizes = (sizes - sizes.median()).clamp(-_WIDEST, _WIDEST)
    logs = (importance.clamp_min(1e-30).log() + 2 * sizes) * -exponent
    return ((logs - logs.median()).clamp(*limits) + sizes).exp()


def round_factors(
    factors: Sequence[Factors], all_hessians: Sequence[Hessians], grids: Sequence[Grid]
) -> list[list[Rounded]]:
    """[right, left] for each."""
    plain = [replace(grid, column_scales=False, rotated=False) for grid in grids]
    return round_pair(factors, all_hessians, partial(round_matrices, grids=grids), partial(round_matrices, grids=plain))


def choose_grid(weight: Tensor, importance: Tensor, grid: Grid) -> tuple[Tensor, Tensor]:
    """Each group's scale and zero point: of a few clippings, the one whose errors weigh least by column."""
    bits, group, whole_zeros = grid.bits, grid.group, grid.whole_zeros
    values, top = grouped(weight, group), 2**bits - 1
    weights = grouped(importance[None], group)
    low, high = values.amin(-1).clamp_max(0), values.amax(-1).clamp_min(0)
    least, stride = lowest_zero(bits) + whole_zeros / 2, 1 if whole_zeros else 0.5
    span = (high - low).clamp_min(1e-30)
    zero = ((-low / span * top - least) / stride).round().clamp(0, (top - whole_zeros) / 2 / stride) * stride + least
    zero = torch.full_like(zero, 2 ** (bits - 1)) if grid.symmetric else zero
    full = torch.maximum(span / top, torch.maximum(high / (top - zero + 0.5), -low / (zero + 0.5)))
    clips = _CLIPS.get(bits, (1.0,))
    if bits in _DEEPEST and (grid.symmetric or group > 128):
        clips = tuple(_DEEPEST[bits] ** (step / 7) for step in range(8))
    if len(clips) == 1:
        return full, zero
    scales = torch.stack([full * clip for clip in clips])[:, None, ..., None]
    misses = _levels_to(top).misses(values[None], weights[None], scales.reciprocal(), zero[..., None])
    shares = (scales / scales[0]).square_()  # as the squares of tiny scales would vanish
    return scales.gather(0, misses.mul_(shares).argmin(0, keepdim=True))[0, 0, ..., 0], zero


@cache
def _levels_to(top: int) -> EvenLevels:
    return EvenLevels(0, top)
