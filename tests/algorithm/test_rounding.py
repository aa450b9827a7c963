"""Packing, rounding, costs and the choice among schemes, against brute force."""

import itertools
import math
from dataclasses import replace

import pytest
import torch

from tests.layouts import quantized
from zssvd_pl import Packed, RankAndBits, TwoSidedWhitening
from zssvd_pl.algorithm import ldlq
from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.decomposition import decompose, project
from zssvd_pl.algorithm.hessians import Cholesky, Hessians, damped_cholesky
from zssvd_pl.algorithm.quantizers import grid_rounding
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid
from zssvd_pl.algorithm.selection import Spectrum
from zssvd_pl.algorithm.trainables import TrainableScales
from zssvd_pl.portable import kernel_piecewise_zssvd
from zssvd_pl.portable.codec_packing_zssvd import pack, unpack, unpack_columns
from zssvd_pl.portable.layout_packed_zssvd import PackedScheme
from zssvd_pl.portable.layout_zssvd import layout_of


def problem(rows, columns, seed=0):
    torch.manual_seed(seed)

    def cholesky(size):
        x = torch.randn(3 * size, size) * torch.logspace(0, -1, size) @ torch.randn(size, size)
        return damped_cholesky(x.T @ x / len(x), 0.1)

    return torch.randn(rows, columns) * (0.5 + torch.rand(rows, 1)), Hessians(cholesky(columns), cholesky(rows))


def round_matrix(weight, hessians, grid):
    return grid_rounding.round_matrices([weight], [hessians], [grid])[0]


def cost(error, hessians):
    a, g = (cholesky.factor @ cholesky.factor.T for cholesky in hessians)
    return float((g @ error @ a @ error.T).trace()) / 2


def packed(rows, columns, rank, bits, group=16, column_scales=True):
    scheme = PackedScheme(rank=rank, bits=bits, group=group, column_scales=column_scales)
    return layout_of(rows, columns, scheme)


@pytest.mark.parametrize("bits", range(2, 9))
@pytest.mark.parametrize("columns", [1, 8, 29])
def test_codes_take_their_bits_and_come_back(bits, columns):
    codes = torch.randint(2**bits, (5, columns), dtype=torch.uint8, generator=torch.Generator().manual_seed(bits))
    stored, some = pack(codes, bits), torch.tensor([columns - 1, 0, columns // 2])
    assert stored.nbytes == 5 * math.ceil(columns / 8) * bits
    assert torch.equal(unpack(stored, bits, columns), codes)
    assert torch.equal(unpack_columns(stored, bits, some), codes[:, some])


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("shape", [(11, 14), (3, 5), (18, 6)])
def test_each_entry_is_the_best_one_given_those_before_it(monkeypatch, shape, sides):
    """Babai's rounding in the Kronecker product of the metrics, one entry at a time, by plain linear algebra."""
    monkeypatch.setattr(grid_rounding, "_TILE", 4)
    monkeypatch.setattr(ldlq, "_NUMBERS_ON_CPU", 30)
    weight, hessians = problem(*shape)
    hessians = hessians if sides == 2 else Hessians(hessians.input, Cholesky(torch.ones(shape[0])))
    found = round_matrix(weight, hessians, Grid(3, 8, column_scales=True))
    a, g = (r.factor @ r.factor.T if r.factor.ndim == 2 else r.factor.diag() for r in hessians)
    rows, columns = (h.diagonal().argsort(descending=True) for h in (g, a))
    hessian = torch.kron(g[rows][:, rows].contiguous(), a[columns][:, columns].contiguous()).double()
    errors = (weight - found.matrix())[rows][:, columns].flatten().double()
    for place, (i, j) in enumerate(itertools.product(rows, columns)):
        free = torch.linalg.solve(hessian[place:, place:], hessian[place:, :place] @ errors[:place])[0]
        wanted = (weight[i, j] + free) / found.columns[j] / found.scale[i, j // 8] + found.zero[i, j // 8]
        assert abs(wanted.clamp(0, 7) - found.codes[i, j]) <= 0.5001


@pytest.mark.parametrize(("rank", "bits"), [(None, 2), (None, 3), (None, 5), (None, 8), (24, 2), (40, 3), (24, 4)])
def test_the_estimate_is_near_the_price_of_rounding_and_feedback_beats_the_nearest(rank, bits):
    (weight, hessians), storage, layout = problem(96, 128, bits), Packed(), packed(96, 128, rank, bits, 64)
    layout = layout_of(layout.rows, layout.columns, replace(layout.scheme, rotated=True))
    vectors, candidates = decompose(weight, hessians)[1], storage.candidates(96, 128, 2)
    matrices = list(project(weight, hessians, vectors[:rank])[::-1]) if rank else [weight]
    exact = matrices[1] @ matrices[0] if rank else weight
    tensors = quantized(layout, matrices, hessians)
    assert (
        sum(tensor.nbytes for tensor in tensors.values()) == candidates.sizes[candidates.schemes.index(layout.scheme)]
    )
    paid = cost(layout.product(tensors) - exact, hessians)
    assert storage.costs(candidates, weight, hessians, vectors)[
        candidates.schemes.index(layout.scheme)
    ] == pytest.approx(paid, rel=0.5)
    layout = packed(96, 128, rank, bits, 64, column_scales=False)
    nearest = layout.encode_rounded([round_matrix(matrix, Hessians(), Grid(bits, 64)) for matrix in matrices])
    assert paid < 0.6 * cost(layout.product(nearest) - exact, hessians)


@pytest.mark.parametrize("rank", [None, 12])
@pytest.mark.parametrize("weights", ["plain", "zero", "one-sided", "outlier"])
def test_a_layer_is_its_product_forward_and_backward_in_pieces(monkeypatch, rank, weights):
    monkeypatch.setattr(kernel_piecewise_zssvd, "PIECE_NUMBERS", 100)
    (weight, hessians), layout = problem(21, 37), packed(21, 37, rank, 6)
    weight = {
        "zero": 0 * weight,
        "one-sided": weight.abs() + 5,
        "outlier": weight.index_fill(1, torch.tensor(3), 99),
    }.get(weights, weight)
    matrices = list(project(weight, hessians, decompose(weight, hessians)[1][:rank])[::-1]) if rank else [weight]
    tensors = quantized(layout, matrices, hessians)
    product, exact = layout.product(tensors), matrices[1] @ matrices[0] if rank else weight
    assert (product - exact).norm() <= 0.15 * exact.norm() + 1e-20
    x = torch.randn(2, 3, 37, requires_grad=True)
    outputs = layout.apply(x, tensors), x @ product.T
    torch.testing.assert_close(*outputs, atol=1e-3, rtol=1e-4)
    torch.testing.assert_close(*(torch.autograd.grad(y.sin().sum(), x) for y in outputs), atol=1e-1, rtol=1e-3)


def test_a_rotation_is_sylvesters_and_rounds_in_the_turned_metric():
    weight, hessians = problem(12, 32)
    found = round_matrix(weight, hessians, Grid(3, 8, column_scales=True, rotated=True))
    signs = torch.tensor([[(-1) ** (i & j).bit_count() for j in range(8)] for i in range(8)])
    turn = torch.block_diag(*[signs / 8**0.5] * 4) * found.columns  # W = coded @ turn
    turned = Hessians(
        damped_cholesky((turn @ hessians.input.factor) @ (turn @ hessians.input.factor).T, 0), hessians.output
    )
    plain = round_matrix(weight @ turn.inverse(), turned, Grid(3, 8))
    assert (plain.codes == found.codes).float().mean() > 0.95
    torch.testing.assert_close(found.matrix(), found._replace(rotated=False, columns=None).matrix() @ turn)


def test_a_rotation_tames_a_column_that_is_large_and_costly():
    weight, _ = problem(32, 64)
    weight[:, 5] *= 30
    hessians = Hessians(damped_cholesky(torch.diag(torch.ones(64).index_fill(0, torch.tensor(5), 1e4)) + 0.5, 0))
    plain, turned = (
        float(
            hessians.input.multiply(round_matrix(weight, hessians, Grid(3, 64, True, rotated)).matrix() - weight).norm()
        )
        for rotated in (False, True)
    )
    assert turned < 0.9 * plain


def test_a_token_that_takes_most_of_the_gradient_is_protected():
    """The loss of an error E is the mean of (g' E x)^2 over the tokens themselves."""
    weight, _ = problem(32, 64)
    x, g = torch.randn(2000, 64), torch.randn(2000, 32)
    x[::100], g[::100] = x[0].clone(), 30 * g[::100]
    found = {Statistic.INPUT_COVARIANCE: x.T @ x, Statistic.OUTPUT_COVARIANCE: g.T @ g}
    found = {
        kind: total / len(x) for kind, total in (found | {Statistic.WEIGHTED_INPUT: g.square().sum(1) @ x}).items()
    }

    def loss(whitening):
        hessians = Hessians(whitening.input_cholesky(found), whitening.output_cholesky(found))
        error = round_matrix(weight, hessians, Grid(4, 64)).matrix() - weight
        return ((g @ error) * x).sum(1).square().mean()

    assert loss(TwoSidedWhitening(sinks=True, shrinkage=0.2)) < 0.5 * loss(TwoSidedWhitening(shrinkage=0.2))
    assert loss(TwoSidedWhitening(sinks=True)) < loss(TwoSidedWhitening())


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_whole_zero_points(bits):
    weight, hessians = problem(16, 64)
    found = round_matrix(weight + torch.linspace(-3, 3, 16)[:, None], hessians, Grid(bits, 16, whole_zeros=True))
    layout = packed(16, 64, None, bits, column_scales=False)
    assert torch.equal(layout.rounded(layout.encode_rounded([found]), "weight").zero, found.zero.round())


def test_training_the_scales_finds_those_of_least_squares():
    (weight, hessians), layout = problem(8, 32), packed(8, 32, None, 2)
    tensors, trainable = quantized(layout, [weight], hessians), TrainableScales(layout)
    state = trainable.start(tensors, weight, lambda: hessians)
    for number in range(1, 301):
        trainable.step(state, [state["weight"] - weight], 5e-3 * (1 - number / 301), number)
    start, wanted = (matrix.view(8, 2, 16) for matrix in (layout.product(tensors), weight))
    best = start * (start * wanted).sum(-1, keepdim=True) / start.square().sum(-1, keepdim=True)
    torch.testing.assert_close(
        layout.product(trainable.finish(state, torch.float32)), best.flatten(1), rtol=0.02, atol=0
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_choice_of_schemes_is_near_the_best_of_all(seed):
    storage, spectra, candidates, harms = Packed(group_size=16, max_bits=5), [], [], []
    for number, shape in enumerate([(32, 48), (48, 32), (32, 32)]):
        weight, hessians = problem(*shape, seed=3 * seed + number)
        values, vectors = decompose(weight, hessians)
        candidates.append(storage.candidates(*shape, 2))
        spectra.append(Spectrum(values.tolist(), [], storage.costs(candidates[-1], weight, hessians, vectors)))
        tails = [float(values[scheme.rank or 32 :].square().sum()) / 2 for scheme in candidates[-1].schemes]
        harms.append([tail + cost for tail, cost in zip(tails, spectra[-1].costs, strict=True)])

    def total(table, levels):
        return sum(row[level] for row, level in zip(table, levels, strict=True))

    sizes, budget = [options.sizes for options in candidates], 900 + 400 * seed
    levels = RankAndBits(floor=0).select(spectra, candidates, budget).levels
    options = itertools.product(*(range(len(row)) for row in sizes))
    assert total(sizes, levels) <= budget
    assert total(harms, levels) <= 1.15 * min(total(harms, one) for one in options if total(sizes, one) <= budget)


def test_the_prior_blends_a_hessian_with_its_diagonal_and_helps_on_other_text():
    """With two tokens for each channel, feedback on the plain covariance does worse than none at all."""
    generator = torch.Generator().manual_seed(0)
    x, weight = torch.randn(256, 128, generator=generator), torch.randn(64, 128, generator=generator)
    covariance, whitening, errors = x.T @ x / 256, TwoSidedWhitening(ridge=0, shrinkage=0, prior=2), []
    for share in (0, whitening.prior_weight(128, 256)):
        cholesky = whitening.input_cholesky({Statistic.INPUT_COVARIANCE: covariance}).blended(share)
        right = (covariance + share * covariance.diagonal().diag()) / (1 + share)
        torch.testing.assert_close(cholesky.hessian(x[0]), right)
        (rounded,) = grid_rounding.round_matrices([weight], [Hessians(cholesky)], [Grid(4, 64)])
        errors.append((rounded.matrix() - weight).square().sum())  # the true covariance is the identity
    assert share == 1 and errors[1] < 0.85 * errors[0]
