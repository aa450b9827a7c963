"""The guard on output Hessians, against what rounding under each estimate really costs."""

import pytest
import torch

from zssvd_pl.algorithm.choice import SKETCH
from zssvd_pl.algorithm.hessians import Cholesky, Hessians
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid, round_matrices
from zssvd_pl.algorithm.trust import Trust, trust_in

SIDE, PRIOR = 128, 0.05


def mixing(seed):
    """Gradients z M have a covariance with a long tail of small eigenvalues."""
    turn = torch.linalg.qr(torch.randn(SIDE, SIDE, generator=torch.Generator().manual_seed(seed))).Q
    return torch.arange(1, SIDE + 1.0)[:, None] ** -0.8 * turn


def true_cost(hessian, truth):
    weight = torch.randn(SIDE, 64, generator=torch.Generator().manual_seed(0))
    (rounded,) = round_matrices([weight], [Hessians(output=Cholesky(matrix=hessian))], [Grid(4, 64)])
    return (truth @ (rounded.matrix() - weight)).square().sum()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_right", [True, False])
def test_a_hessian_is_followed_only_if_that_pays(seed, is_right):
    truth, measured = mixing(seed), mixing(seed if is_right else seed + 10)
    hessian, gradients = measured.T @ measured, torch.randn(SKETCH, SIDE, generator=torch.Generator().manual_seed(7))
    trust = trust_in(hessian, PRIOR, gradients @ truth, None)
    chosen, unguarded, none = (
        true_cost(one.applied(hessian.clone(), None), truth) for one in (trust, Trust(1 / (1 + PRIOR)), Trust(0, False))
    )
    assert bool(trust.correlations) == is_right
    assert chosen < 1.05 * min(none, unguarded) < 0.9 * max(none, unguarded)


def test_diagonal_blocks_count_as_the_whole_matrix_and_no_gradient_leaves_the_prior():
    blocks = torch.stack([mixing(seed).T @ mixing(seed) for seed in (0, 1)])
    for truths in [(0, 1), (0, 5), (4, 5)]:
        noise = torch.randn(SKETCH, 2 * SIDE, generator=torch.Generator().manual_seed(0))
        gradients = noise @ torch.block_diag(*map(mixing, truths))
        assert trust_in(blocks, PRIOR, gradients, None) == trust_in(torch.block_diag(*blocks), PRIOR, gradients, None)
    assert trust_in(blocks, PRIOR, 0 * gradients, None) == Trust(1 / (1 + PRIOR))
