"""Annealed rounding, against linear algebra, brute force and error feedback alone."""

import itertools
from dataclasses import replace

import pytest
import torch

from tests.algorithm.test_ggml import dequantized
from tests.algorithm.test_rounding import cost, problem, round_matrix
from zssvd_pl import GGUF, VLLM, Packed, ZSSVDError
from zssvd_pl.algorithm import admm
from zssvd_pl.algorithm.admm import ADMM
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.ldlq import Problem
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.portable.layout_packed_zssvd import PackedScheme
from zssvd_pl.portable.layout_zssvd import layout_of


def annealing_of(weight, hessians):
    return ADMM([Problem(weight, hessians.output.ldl, hessians.input.ldl)])


def stored(storage, scheme, weight, hessians):
    layout = layout_of(*weight.shape, scheme)
    return layout, storage.encode([Job(layout, [weight], hessians)], torch.float32)[0]


@pytest.mark.parametrize("seed", range(4))
def test_its_cost_is_in_proportion_to_the_trace(seed):
    weight, hessians = problem(7, 12, seed)
    annealing = annealing_of(weight, hessians)
    ratios = [float(annealing.cost((weight + error)[None])) / cost(error, hessians) for error in torch.randn(3, 7, 12)]
    assert ratios == pytest.approx(ratios[:1] * 3, rel=1e-3)


def test_it_comes_near_the_best_of_all_signs():
    signs, paid = torch.tensor(list(itertools.product((-1.0, 1.0), repeat=12))).view(-1, 3, 4), []
    for seed in range(20):
        weight, hessians = problem(3, 4, seed)
        answers = [weight.sign()]

        def nearest(targets, _, answers=answers):
            answers.append(targets[0].sign())
            return answers[-1][None]

        (better,) = annealing_of(weight, hessians).search(answers[0][None], nearest, 64)
        first, last = (cost(answers[place] - weight, hessians) for place in (0, -1))
        assert better == (last < first)
        least = (hessians.output.factor.T @ (signs - weight) @ hessians.input.factor).square().sum((1, 2)).min() / 2
        paid.append([first - least, min(first, last) - least])
    plain, annealed = torch.tensor(paid).sum(0)
    assert -1e-3 < annealed < 0.5 * plain


@pytest.mark.parametrize(
    "grid",
    [Grid(2, 32, True, True), Grid(3, 40), Grid(4, 96, "own", whole_zeros=True), Grid(4, 32, symmetric=True)],
    ids=["rotated", "a short group", "whole rows", "symmetric"],
)
def test_it_beats_feedback_alone(grid):
    weight, hessians = problem(48, 96)
    plain, annealed = (round_matrix(weight, hessians, replace(grid, annealing=steps)) for steps in (0, 48))
    assert cost(annealed.matrix() - weight, hessians) < 0.95 * cost(plain.matrix() - weight, hessians)
    assert annealed.codes.max() < 2**grid.bits and torch.equal(annealed.zero, plain.zero)


@pytest.mark.parametrize("seed", range(12))
def test_it_never_does_worse_as_stored(seed):
    weight, hessians = problem(5 + seed, 32, seed)
    weight[seed % 5], weight[:, 16:] = 0, weight[:, 16:] * (seed % 3)
    scheme = PackedScheme(rank=None, bits=2 + seed % 7, group=16, column_scales=True)
    found = (stored(Packed(annealing=steps), scheme, weight, hessians) for steps in (0, 1 + 3 * seed))
    plain, annealed = (cost(layout.product(tensors) - weight, hessians) for layout, tensors in found)
    assert annealed <= 1.001 * plain


@pytest.mark.parametrize("name", ["Q2_K", "Q3_K", "Q4_0", "Q5_1", "IQ4_XS", "IQ3_XXS", "IQ2_S"])
def test_llama_cpps_types_gain_as_gguf_reads_them(name):
    (weight, hessians), paid = problem(24, 256), []
    weight[3] = 0
    for steps in (0, 48):
        storage = GGUF(name, annealing=steps)
        _, tensors = stored(storage, storage.schemes(24, 256)[0], weight, hessians)
        paid.append(cost(dequantized(tensors["weight"], name) - weight, hessians))
    assert paid[1] < 0.99 * paid[0]


@pytest.mark.parametrize("why", ["independent rows", "too long"])
def test_some_matrices_are_left_to_feedback(why, monkeypatch):
    weight, hessians = problem(24, 64)
    if why == "too long":
        monkeypatch.setattr("zssvd_pl.algorithm.admm.LONGEST_SIDE", 63)
    else:
        hessians = Hessians(hessians.input)
    plain, annealed = (round_matrix(weight, hessians, Grid(2, 16, annealing=steps)) for steps in (0, 32))
    assert torch.equal(plain.matrix(), annealed.matrix())


@pytest.mark.parametrize("storage", [Packed, VLLM, GGUF])
def test_negative_steps_are_refused(storage):
    with pytest.raises(ZSSVDError, match="0 leaves it out"):
        storage(annealing=-1)


@pytest.mark.parametrize("seed", range(4))
def test_with_codes_that_stay_the_continuous_step_comes_to_the_exact_one(seed, monkeypatch):
    """Its multipliers then come to the gradient at the codes, in the units of the penalty."""
    monkeypatch.setattr(admm, "_LAST", admm._FIRST)
    monkeypatch.setattr(admm, "_GROWTH", 0)
    (weight, hessians), seen = problem(6, 10, seed), []
    values, down, across = weight.round(), *(admm.Side([side.ldl]).units[0] for side in hessians[::-1])
    annealing_of(weight, hessians).search(values[None], lambda t, _: seen.append(t[0] - values) or values[None], 1500)
    gradient = hessians.output.hessian(None) @ (weight - values) @ hessians.input.hessian(None)
    found = seen[-1] * down[:, None].square() * across.square()
    assert torch.cosine_similarity(found.flatten(), gradient.flatten(), 0) > 0.9999
