"""Block LDLQ: the one error-feedback loop under every quantizer. It makes tr(G E A E') small for the error E.

Each error is fed forward along its row by the input Hessian A, as in GPTQ (Frantar et al., arXiv 2210.17323) and QuIP#
(Tseng et al., arXiv 2402.04396), and down its column by the output Hessian G, as in YAQA (Tseng et al., arXiv
2505.22988). A tile waits only for those above it and to its left, so an anti-diagonal of tiles is rounded at once, in
several matrices together. Within a tile the problem is the same again, only smaller. Where the output Hessian is
diagonal blocks, those are rounded side by side.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from zssvd_pl.algorithm.hessians import LDL

_NUMBERS_ON_CPU, _NUMBERS_ON_DEVICE = 2**24, 2**27  # at a time, of rows that no Hessian couples, as in a vocabulary
_MOST_STEPS = 768
_ROWS = 16  # and in multiples of this, as a trellis codes so many together

Codes = dict[str, Tensor]  # each [..., rows, count]: an entry for each column, or for each run of adjacent columns


class Problem(NamedTuple):
    """A matrix, and the factors of its output Hessian (`down`) and its input Hessian (`across`)."""

    weight: Tensor
    down: LDL
    across: LDL

    @property
    def coupled_rows(self) -> int:
        """How many rows one block of the output Hessian spans."""
        return len(self.weight) if self.down.triangle is None else self.down.triangle.shape[-1]


class Tiles(NamedTuple):
    """Independent tiles, with their rows and columns in the order of rounding.

    Attributes:
        targets: [tiles, h, w], the values that would best make up for all errors so far. They may be overwritten.
        upper: [tiles, w, w], the input side's triangle within each tile, and `upper_inverse`.
        lower: [tiles, h, h], likewise for the output side; None, with its inverse, if rows are independent.
        pivots: [tiles, 1, w], what an error costs in each column.
        problem: [tiles, 1, 1], with `rows` [tiles, h, 1] and `columns` [tiles, 1, w] each entry's own place.
        step: So many columns may be rounded at once, without feedback among them.
        members: Each tile's problem again, for the host; None if the tile only pads a smaller one.
    """

    targets: Tensor
    upper: Tensor
    upper_inverse: Tensor
    lower: Tensor | None
    lower_inverse: Tensor | None
    pivots: Tensor
    problem: Tensor
    rows: Tensor
    columns: Tensor
    step: int = 1
    members: Sequence[int | None] = ()


RoundTiles = Callable[[Tiles], tuple[Tensor, Codes]]  # gives the rounded values, and what is to be stored for them


def step_along(side: int) -> int:
    """How many channels are rounded at once. A long side takes larger steps, as a GPU is bound by their number."""
    return 1 << ((side - 1) // _MOST_STEPS).bit_length()


def ldlq(problems: Sequence[Problem], tile: tuple[int, int], round_tiles: RoundTiles) -> list[Codes]:
    """Each problem's codes, in its own order of rows and columns. Smaller matrices are padded to the largest."""
    if any(problem.down.triangle is not None for problem in problems):
        alike: dict[int, dict[int, Problem]] = {}
        for number, problem in enumerate(problems):
            alike.setdefault(len(problem.weight) // problem.coupled_rows, {})[number] = problem
        found: dict[int, Codes] = {}
        for blocks, numbered in alike.items():
            found |= zip(numbered, _by_waves(numbered, blocks, tile, round_tiles, coupled=True), strict=True)
        return [found[number] for number in range(len(problems))]
    rows, columns = (max(problem.weight.shape[side] for problem in problems) for side in (0, 1))
    numbers = _NUMBERS_ON_CPU if problems[0].weight.is_cpu else _NUMBERS_ON_DEVICE
    count = min(rows, _ROWS * max(1, numbers // (_ROWS * len(problems) * columns)))
    pieces = []
    for start in range(0, rows, count):
        some = [problem._replace(weight=problem.weight[start : start + count]) for problem in problems]
        pieces.append(
            _by_waves(dict(enumerate(some)), 1, (min(count, rows - start), tile[1]), round_tiles, False, start)
        )
    return [
        {key: torch.cat([codes[key] for codes in slices]) for key in slices[0]} for slices in zip(*pieces, strict=True)
    ]


class _Side:
    """The rows, or the columns, of all problems. Its tensors are [tiles along the side, problems, ...].

    Rows go `backwards`, the last tile first, so that the tiles of a wave are a slice of both sides.
    """

    def __init__(
        self, factors: Sequence[LDL], lengths: Sequence[int], size: int, like: Tensor, backwards: bool
    ) -> None:
        self.size, self.count, self._backwards = size, -(-max(lengths) // size), backwards
        self.orders = [
            torch.arange(length, device=like.device) if factor.order is None else factor.order
            for factor, length in zip(factors, lengths, strict=True)
        ]
        self.places = self.stacked(self.orders)
        self._factors, self._like = factors, like

    def stacked(self, vectors: Sequence[Tensor]) -> Tensor:
        padded = [pad(vector, (0, self.count * self.size - len(vector))).view(self.count, -1) for vector in vectors]
        return torch.stack(padded, 1).flip(0) if self._backwards else torch.stack(padded, 1)

    def fill(self) -> None:
        """Take in each tile's columns of the triangles, as rows, and invert their diagonal blocks."""
        count, size, first = self.count, self.size, self._factors[0].triangle
        if len(self._factors) == 1 and first is not None and len(first) == count * size and not self._backwards:
            self.feeds = first.T.unflatten(0, (count, 1, size))  # without a copy
        else:
            self.feeds = self._like.new_zeros(count, len(self._factors), size, count * size)
            for number, (_, triangle, _) in enumerate(self._factors):
                if triangle is not None:
                    more = count * size - len(triangle)
                    tiled = (pad(triangle, (0, more, 0, more)) if more else triangle).T.reshape(
                        count, size, count, size
                    )
                    self.feeds[:, number] = (tiled.flip(0, 2) if self._backwards else tiled).flatten(2)
        blocks = self.feeds.unflatten(3, (count, size)).diagonal(dim1=0, dim2=3).permute(3, 0, 1, 2)
        blocks.diagonal(dim1=2, dim2=3).fill_(1)
        self.blocks = (blocks if self._backwards else blocks.mT).contiguous()
        identity = torch.eye(size, dtype=blocks.dtype, device=blocks.device).expand_as(blocks)
        self.inverses = torch.linalg.solve_triangular(self.blocks, identity, upper=not self._backwards).contiguous()


def _row_blocks(problem: Problem, blocks: int) -> list[LDL]:
    order, triangle, _ = problem.down
    if order is None or triangle is None or blocks == 1:
        return [problem.down]
    return [LDL(rows, block, None) for rows, block in zip(order.view(blocks, -1), triangle, strict=True)]


def _by_waves(
    numbered: dict[int, Problem],
    blocks: int,
    tile: tuple[int, int],
    round_tiles: RoundTiles,
    coupled: bool,
    first_row: int = 0,
) -> list[Codes]:
    """The batch has each of a problem's `blocks` of rows, which share its input side.

    A tile gathers the `errors` E to its left, and what is `carried` above it, E U. Both are zero, or meet zeros, where
    no tile is finished. Until then `carried` holds the weights.
    """
    problems, (height, width) = list(numbered.values()), tile
    like, batch, step = problems[0].weight, len(problems) * blocks, step_along(problems[0].weight.shape[1])
    shapes = [(len(problem.weight) // blocks, problem.weight.shape[1]) for problem in problems for _ in range(blocks)]
    row_blocks = [block for problem in problems for block in _row_blocks(problem, blocks)]
    down = _Side(row_blocks, [rows for rows, _ in shapes], height, like, backwards=True)
    across = _Side([p.across for p in problems], [p.weight.shape[1] for p in problems], width, like, backwards=False)
    across.fill()
    if coupled:
        down.fill()
    importances = (p.across.importances(like.new_empty(p.weight.shape[1])) for p in problems)
    pivots = across.stacked([costs[order] for costs, order in zip(importances, across.orders, strict=True)])
    high, wide, members = down.count, across.count, [number for number in numbered for _ in range(blocks)]
    carried = like.new_zeros(wide, batch, high, height, width)
    for place, rows in enumerate(down.orders):
        weight, columns = problems[place // blocks].weight, across.orders[place // blocks]
        for start in range(0, high, count := -(-high // 4)):
            ordered = weight.index_select(0, rows[start * height : (start + count) * height]).index_select(1, columns)
            margins = (0, wide * width - len(columns), 0, -len(ordered) % height)
            ordered = (pad(ordered, margins) if any(margins) else ordered).view(-1, height, wide, width).flip(0)
            carried[:, place, high - start - len(ordered) : high - start] = ordered.permute(2, 0, 1, 3)
            del ordered
    errors, found = like.new_zeros(high, batch, height, wide * width), Codes()
    numbers, rows = (
        torch.tensor(members, device=like.device).repeat(min(high, wide))[:, None, None],
        down.places + first_row,
    )
    of_columns = [across.blocks, across.inverses, pivots[:, :, None], across.places[:, :, None]]
    of_columns = [each.repeat_interleave(blocks, 1) if blocks > 1 else each for each in of_columns]

    for wave in range(high + wide - 1):
        j = slice(max(0, wave - high + 1), min(wide, wave + 1))
        offset = high - 1 - wave
        i, left = slice(j.start + offset, j.stop + offset), j.stop * width
        here = carried.diagonal(offset, 0, 2).permute(3, 0, 1, 2)
        originals, lower, lower_inverse = here.clone(memory_format=torch.contiguous_format).flatten(0, 1), None, None
        before = errors[i].view(-1, blocks * height, wide * width)[..., :left]
        passed = from_left = (before @ across.feeds[j, :, :, :left].flatten(0, 1).mT).view_as(originals)
        if coupled:
            here.copy_(from_left.view_as(here))
            lower, lower_inverse = down.blocks[i].flatten(0, 1), down.inverses[i].flatten(0, 1)
            above = carried[j, :, i.start :].flatten(2, 3).flatten(0, 1)
            passed = lower_inverse @ (down.feeds[i, :, :, i.start * height :].flatten(0, 1) @ above)
            del above
        upper, upper_inverse, costs, columns = (each[j].flatten(0, 1) for each in of_columns)
        real = [
            number if (wave - column) * height < shape[0] and column * width < shape[1] else None
            for column in range(j.start, j.stop)
            for number, shape in zip(members, shapes, strict=True)
        ]
        places = numbers[: len(originals)], rows[i].flatten(0, 1)[..., None], columns
        targets = torch.baddbmm(originals, passed, upper_inverse)
        values, codes = round_tiles(
            Tiles(targets, upper, upper_inverse, lower, lower_inverse, costs, *places, step, real)
        )
        _diagonal(errors, wide, offset).copy_(originals.sub_(values).view_as(here))
        if coupled:
            here.copy_(from_left.baddbmm_(originals, upper).view_as(here))
        for key, field in codes.items():
            if key not in found:
                found[key] = field.new_zeros(high, batch, height, wide * field.shape[-1])
            _diagonal(found[key], wide, offset).copy_(field.unflatten(0, (-1, batch)))
        del here, before
    del errors, carried

    def in_own_order(codes: Tensor, number: int) -> Tensor:
        places, run = slice(number * blocks, (number + 1) * blocks), wide * width // codes.shape[3]
        rows = codes[:, places].flip(0).transpose(0, 1).flatten(1, 2)[:, : shapes[places.start][0]].flatten(0, 1)
        rows = rows.index_select(0, torch.cat(down.orders[places]).argsort())
        return rows.index_select(1, across.orders[number][::run].argsort())

    return [{key: in_own_order(codes, number) for key, codes in found.items()} for number in range(len(problems))]


def _diagonal(matrices: Tensor, wide: int, offset: int) -> Tensor:
    """The view [tiles, batch, h, w] of a wave, in [tiles down, batch, h, columns]."""
    return matrices.unflatten(3, (wide, -1)).diagonal(offset, 3, 0).permute(3, 0, 1, 2)


def by_columns(tiles: Tiles, width: int, round_block: RoundTiles) -> tuple[Tensor, Codes]:
    """Round tiles `width` columns at a time, all rows at once. `round_block` may itself go `by_columns`."""
    targets, found = tiles.targets, []
    for start in range(0, targets.shape[2], width):
        current, later = slice(start, start + width), slice(start + width, None)
        block = tiles._replace(
            targets=targets[:, :, current].clone(),
            upper=tiles.upper[:, current, current],
            upper_inverse=tiles.upper_inverse[:, current, current],
            pivots=tiles.pivots[:, :, current],
            columns=tiles.columns[:, :, current],
        )
        found.append(round_block(block))
        if start + width < targets.shape[2]:
            errors, feed = targets[:, :, current] - found[-1][0], tiles.upper_inverse[:, current, later]
            if width == 1:
                targets[:, :, later].addcmul_(errors, feed, value=-1)
            else:
                targets[:, :, later].sub_(errors @ (block.upper @ feed))
    values, codes = zip(*found, strict=True)
    return torch.cat(values, 2), {key: torch.cat([block_codes[key] for block_codes in codes], 2) for key in codes[0]}


Line = Callable[[Tensor], Tensor]  # a view of one anti-diagonal in any contiguous tensor of the tiles' shape


def by_antidiagonals(tiles: Tiles, step: tuple[int, int], errors_in: Callable[[Line], Tensor]) -> None:
    """Round single entries with feedback both ways, until the targets are the rounded values.

    The entries of a block of `step` rows and columns go at once: later ones make up for them, but none for another.
    """
    targets = tiles.targets
    count, height, width = targets.shape
    tall, broad = height if tiles.lower is None else step[0], step[1]
    high, wide = height // tall, width // broad
    along = _within_blocks(tiles.upper, broad) @ tiles.upper_inverse if broad > 1 else tiles.upper_inverse
    along = along.unflatten(1, (wide, broad)).flip(1)  # an anti-diagonal's columns fall as its rows rise
    down = tiles.lower_inverse
    if tiles.lower is not None and down is not None and tall > 1:
        down = down @ _within_blocks(tiles.lower, tall)
    for diagonal in range(high + wide - 1):
        first, end = max(0, diagonal - wide + 1), min(high, diagonal + 1)
        shape, strides = (count, end - first, tall, broad), (height * width, tall * width - broad, width, 1)
        left = (diagonal - end + 1) * broad
        offset = first * tall * width + (diagonal - first) * broad
        errors = errors_in(lambda x: x.as_strided(shape, strides, x.storage_offset() + offset))  # noqa: B023
        feed = along[:, wide - 1 - diagonal + first : wide - 1 - diagonal + end]
        if down is None:
            targets[:, :, left:].baddbmm_(errors[:, 0], feed[:, 0, :, left:], alpha=-1)
        else:
            fed = errors * feed if broad == 1 else errors @ feed
            targets.baddbmm_(down[:, :, first * tall : end * tall], fed.flatten(1, 2), alpha=-1)


def _within_blocks(triangles: Tensor, size: int) -> Tensor:
    block = torch.arange(triangles.shape[-1], device=triangles.device) // size
    return triangles * (block[:, None] == block)
