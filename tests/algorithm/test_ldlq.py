"""The block loop against plain linear algebra on the Kronecker product of the two Hessians."""

import itertools

import pytest
import torch

from tests.algorithm.test_rounding import problem
from zssvd_pl.algorithm.hessians import LDL, act_order, ldl_of
from zssvd_pl.algorithm.ldlq import Problem, by_antidiagonals, by_columns, ldlq
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid, round_factors, round_matrices
from zssvd_pl.portable.codec_factors_zssvd import Factors


def nearest(tiles):
    values = tiles.targets.round()
    return values, {"values": values}


def in_steps(step):
    def round_tiles(tiles):
        by_antidiagonals(tiles, step, lambda line: line(tiles.targets) - line(tiles.targets).round())
        return nearest(tiles)

    return round_tiles


WAYS = {  # the tile, how it is rounded, and the block whose entries then go at once
    "tiles": ((3, 4), nearest, (3, 4)),
    "columns": ((2, 8), lambda tiles: by_columns(tiles, 4, lambda block: by_columns(block, 1, nearest)), (2, 1)),
    "vectors": ((1, 8), lambda tiles: by_columns(tiles, 4, nearest), (1, 4)),
    "steps": ((4, 8), in_steps((2, 2)), (2, 2)),
    "tall steps": ((6, 4), in_steps((3, 1)), (3, 1)),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("sides", [1, 2])
def test_each_block_is_rounded_from_its_best_values_given_those_before_it(way, sides):
    tile, round_tiles, (tall, broad) = WAYS[way]
    cases = [problem(*shape, seed=seed) for seed, shape in enumerate([(11, 16), (7, 16), (11, 12)])]
    problems = [Problem(5 * w, m.output.ldl if sides == 2 else LDL(None, None, None), m.input.ldl) for w, m in cases]
    for (weight, down, across), (_, hessians), codes in zip(
        problems, cases, ldlq(problems, tile, round_tiles), strict=True
    ):
        rows, columns = torch.arange(len(weight)) if sides == 1 else down.order, across.order
        g = hessians.output.hessian(None) if sides == 2 else torch.eye(len(weight))
        hessian = torch.kron(
            g[rows][:, rows].contiguous(), hessians.input.hessian(None)[columns][:, columns].contiguous()
        )
        own, found = (matrix[rows][:, columns].flatten().double() for matrix in (weight, codes["values"]))
        places, done = torch.arange(own.numel()).view(weight.shape), torch.zeros(own.numel(), dtype=torch.bool)
        for i, j in itertools.product(range(0, len(rows), tall), range(0, len(columns), broad)):
            best, rest = own.clone(), hessian.double()[~done]
            best[~done] += torch.linalg.solve(rest[:, ~done], rest[:, done] @ (own - found)[done])
            block = places[i : i + tall, j : j + broad].flatten()
            assert (best - found)[block].abs().max() <= 0.5001
            done[block] = True


def test_matrices_get_the_same_codes_together_as_alone():
    weights, all_hessians = zip(*(problem(40, 48, seed) for seed in range(3)), strict=True)
    grids = [Grid(bits, 16, True, True) for bits in (2, 3, 5)]
    for number, together in enumerate(round_matrices(weights, all_hessians, grids)):
        (alone,) = round_matrices(*([own[number]] for own in (weights, all_hessians, grids)))
        assert (alone.codes == together.codes).float().mean() > 0.99


def test_both_factors_keep_whole_zero_points():
    (weight, hessians), grid = problem(32, 32), Grid(4, 16, whole_zeros=True)
    (pair,) = round_factors([Factors(weight[:, :16], weight[:16])], [hessians], [grid])
    assert [bool(rounded.zero.frac().any()) for rounded in pair] == [False, False]


def test_act_order_keeps_groups_whole_and_vectors_as_they_are():
    diagonal = torch.tensor([1.0, 2, 4, 3, 5, 6, 9, 0])
    assert act_order(diagonal).tolist() == [6, 5, 4, 2, 3, 1, 0, 7]
    assert act_order(diagonal, (4, 1)).tolist() == [6, 5, 4, 7, 2, 3, 1, 0]
    assert act_order(diagonal, (4, 2)).tolist() == [6, 7, 4, 5, 2, 3, 0, 1]
    hessian = problem(4, 8)[1].input.hessian(None)
    order, triangle, pivots = ldl_of(hessian, (4, 2))
    torch.testing.assert_close(triangle * pivots[order] @ triangle.T, hessian[order][:, order])
