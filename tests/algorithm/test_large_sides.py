"""What only a large matrix meets: Hessians in blocks and in slices, long steps, and products in bfloat16."""

from dataclasses import replace

import pytest
import torch

import zssvd_pl
from tests.algorithm.test_rounding import cost, problem
from zssvd_pl.algorithm import admm, hessians, ldlq
from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.hessians import Cholesky, Hessians, damped_cholesky, ldl_of
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid, round_matrices
from zssvd_pl.algorithm.quantizers.levels import argmin
from zssvd_pl.algorithm.storage import Candidates, Job
from zssvd_pl.portable.codec_packing_zssvd import hadamard, rotate
from zssvd_pl.portable.layout_zssvd import layout_of
from zssvd_pl.runtime.symmetric import folded, unfolded


def covariance(*shape, seed=0):
    seeded = torch.Generator().manual_seed(seed)
    mixing = torch.randn(*shape, shape[-1], generator=seeded) * torch.arange(1, shape[-1] + 1) ** -0.7
    mixing *= torch.randn(*shape, 1, generator=seeded).mul(0.3).exp()
    return damped_cholesky(mixing @ mixing.mT, 0.01).hessian(None)


def dense(matrix):
    return torch.block_diag(*matrix) if matrix.ndim == 3 else matrix


def loss(storage, scheme, weight, across, down):
    layout = layout_of(*weight.shape, scheme)
    both = Hessians(Cholesky(matrix=across), Cholesky(matrix=down))
    matrices = list(truncate(weight, both, scheme.rank))[::-1] if scheme.rank else [weight]
    errors = layout.product(storage.encode([Job(layout, matrices, both)], torch.float32)[0]) - weight
    return float((dense(down) @ errors * (errors @ across)).sum()) / 2


@pytest.mark.parametrize("shape", [(37,), (48,), (3, 16)], ids=str)
def test_factors_in_slices_and_in_blocks_give_the_hessian_back(shape, monkeypatch):
    monkeypatch.setattr(hessians, "_SHORT", 5)
    matrix = covariance(*shape)
    full, side = dense(matrix), Cholesky(matrix=matrix.clone())
    scales, x = torch.rand(len(full)) + 0.5, torch.randn(4, len(full))
    order, triangle, pivots = ldl_of(matrix, scales=scales)
    upper = dense(triangle)
    torch.testing.assert_close(upper * pivots[order] @ upper.T, (full * scales * scales[:, None])[order][:, order])
    assert torch.equal(upper, upper.triu()) and (upper.diagonal() == 1).all()
    torch.testing.assert_close(
        side.last_pivots(scales), 1 / full.double().inverse().diagonal().float(), rtol=1e-3, atol=0
    )
    torch.testing.assert_close(side.multiply(x) @ side.multiply(x).T, x @ full @ x.T, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(side.multiply(side.divide(x)), x, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(unfolded(folded(matrix.tril(), narrow=False)), matrix)
    assert torch.equal(side.hessian(None), matrix)
    if len(full) % 8 == 0:
        turn = scales[:, None] * torch.block_diag(*[hadamard(8, "cpu")] * (len(full) // 8))
        torch.testing.assert_close(dense(side.rotated(scales, lambda x: rotate(x, 8), 8)), turn.T @ full @ turn)


STORAGES = {
    "grid": (zssvd_pl.Packed(annealing=96), {"bits": 3, "rank": None}),
    "grid factors": (zssvd_pl.Packed(), {"bits": 3, "rank": 64}),
    "ggml": (zssvd_pl.GGUF("Q3_K", annealing=96), {}),
    "trellis": (zssvd_pl.Trellis(factors=False), {"bits": 2}),
}


@pytest.mark.parametrize("name", STORAGES)
def test_an_output_hessian_in_blocks_serves_as_well_as_the_same_with_its_zeros(name):
    (storage, wanted), weight = STORAGES[name], torch.randn(384, 256, generator=torch.Generator().manual_seed(0))
    scheme, across, blocks = replace(storage.schemes(*weight.shape)[0], **wanted), covariance(256), covariance(3, 128)
    found, right = (loss(storage, scheme, weight, across, down) for down in (blocks, dense(blocks)))
    assert found == pytest.approx(right, rel=0.06)
    if not scheme.rank:
        sides = (Hessians(Cholesky(matrix=across), Cholesky(matrix=down)) for down in (blocks, dense(blocks)))
        (one,), (other,) = (storage.costs(Candidates([scheme], [], 1), weight, both, None) for both in sides)
        assert one == pytest.approx(other, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Q4_K", "Q2_K", "IQ4_NL", "IQ3_XXS"])
def test_several_columns_at_once_lose_little_in_a_long_row(kind, monkeypatch):
    storage, weight = zssvd_pl.GGUF(kind), torch.randn(48, 2048, generator=torch.Generator().manual_seed(0))
    case = storage, storage.schemes(*weight.shape)[0], weight, covariance(2048), covariance(48)
    assert ldlq.step_along(2048) == 4
    found = loss(*case)
    monkeypatch.setattr(ldlq, "_MOST_STEPS", 2048)
    assert found < 1.08 * loss(*case)


@pytest.mark.slow
def test_admm_gains_as_much_in_bfloat16(monkeypatch):
    """Any rounding sends one matrix's search another way, which moves its loss by some percent; so this takes many."""
    problems, losses = [problem(16, 32, seed) for seed in range(96)], []
    monkeypatch.setattr(admm, "_FAST_FROM", 0)
    for steps, dtype in [(0, torch.float32), (128, torch.float32), (128, torch.bfloat16)]:
        monkeypatch.setattr(admm, "fast_dtype", lambda _, dtype=dtype: dtype)
        rounded = round_matrices(*zip(*problems, strict=True), [Grid(2, 32, annealing=steps)] * len(problems))
        losses.append(
            sum(cost(one.matrix() - w, hessians) for one, (w, hessians) in zip(rounded, problems, strict=True))
        )
    plain, exact, fast = losses
    assert exact < 0.95 * plain and fast == pytest.approx(exact, rel=0.03)


def test_the_place_in_the_last_bits_is_that_of_the_least():
    distances = (
        torch.randn(2000, 1024, generator=torch.Generator().manual_seed(0)) - torch.arange(2000)[:, None] % 9 + 4
    )
    found = distances.gather(1, argmin(distances.clone()).long()[:, None])[:, 0]
    torch.testing.assert_close(found, distances.amin(1), rtol=2**-13, atol=0)


def test_groups_can_be_split_over_gpus():
    def groups(columns, count):
        return {scheme.group for scheme in zssvd_pl.VLLM(tensor_parallel=count).schemes(8, columns)}

    assert groups(29568, 1) == {32, 64, 128, 29568} and groups(29568, 2) == {32, 64, 29568}
    assert groups(29568, 8) == {29568} and groups(128, 2) == {32, 64}
