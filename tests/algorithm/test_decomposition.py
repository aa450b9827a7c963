import pytest
import torch

from zssvd_pl.algorithm.decomposition import decompose, effective_rank, loss_changes, project, truncate
from zssvd_pl.algorithm.hessians import Hessians, damped_cholesky, diagonal_cholesky

SHAPES = [(7, 12), (12, 7), (9, 9)]


def problem(seed, rows, columns):
    torch.manual_seed(seed)
    x = torch.randn(columns, columns).double() @ torch.randn(columns, 50).double()
    g = torch.randn(rows, rows).double() @ torch.randn(rows, 50).double()
    return torch.randn(rows, columns).double(), x, g


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("seed", range(3))
def test_the_reconstruction_error_is_the_sum_of_the_dropped_squares(seed, shape):
    """The paper's Theorem 3.1 and its corollary."""
    weight, x, _ = problem(seed, *shape)
    hessians = Hessians(damped_cholesky(x @ x.T, 0))
    values, _ = decompose(weight, hessians)
    torch.testing.assert_close(values, torch.linalg.svdvals(weight @ x)[: len(values)])
    for rank in range(1, min(shape)):
        near = truncate(weight, hessians, rank).product()
        assert torch.linalg.matrix_rank(near) == rank
        torch.testing.assert_close(((weight - near) @ x).square().sum(), values[rank:].square().sum())


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("diagonal", [False, True])
def test_two_sided_truncation_is_the_svd_in_whitened_coordinates(shape, diagonal):
    weight, x, g = problem(0, *shape)
    choleskys = [diagonal_cholesky(a.norm(dim=1)) if diagonal else damped_cholesky(a @ a.T, 0.1) for a in (x, g)]
    s, r = (torch.diag(cholesky.factor) if diagonal else cholesky.factor for cholesky in choleskys)
    u, values, vh = torch.linalg.svd(r.T @ weight @ s, full_matrices=False)
    expected = r.T.inverse() @ (u[:, :3] * values[:3]) @ vh[:3] @ s.inverse()
    torch.testing.assert_close(truncate(weight, Hessians(*choleskys), 3).balanced().product(), expected)


@pytest.mark.parametrize("shape", SHAPES)
def test_scores_against_finite_differences(shape):
    weight, x, _ = problem(1, *shape)
    cholesky, labels = damped_cholesky(x @ x.T, 1e-4), torch.randint(shape[0], (50,))

    def loss(w):
        return torch.nn.functional.cross_entropy((w @ x).T.tanh(), labels)

    hessians = Hessians(cholesky)
    scores = loss_changes(project(weight, hessians, decompose(weight, hessians)[1]), torch.func.grad(loss)(weight))
    u, values, vh = torch.linalg.svd(weight @ cholesky.factor, full_matrices=False)
    for i, score in enumerate(scores):
        step = 1e-7 * values[i] * torch.outer(u[:, i], vh[i]) @ cholesky.factor.inverse()
        assert float(score) == pytest.approx(
            float(loss(weight - step) - loss(weight + step)) / 2e-7, rel=1e-4, abs=1e-7
        )


@pytest.mark.parametrize("ridge", [0, 1e-4])
@pytest.mark.parametrize("trouble", ["dead", "outlier", "few tokens", "no signal", "zero weight"])
@pytest.mark.parametrize("shape", SHAPES)
def test_degenerate_inputs_give_finite_factors_that_are_exact_at_full_rank(trouble, ridge, shape):
    weight, x, _ = (tensor.float() for tensor in problem(2, *shape))
    x[0] *= {"dead": 0, "outlier": 1e4}.get(trouble, 1)
    x = {"few tokens": x[:, :3], "no signal": 0 * x}.get(trouble, x)
    weight *= trouble != "zero weight"
    factors = truncate(weight, Hessians(damped_cholesky(x @ x.T, ridge)), min(shape)).balanced()
    assert all(factor.isfinite().all() for factor in factors)
    assert ((factors.product() - weight) @ x).norm() <= 1e-3 * (weight @ x).norm()


def test_effective_rank():
    assert effective_rank(torch.diag(torch.tensor([90.0, 4, 4, 2]).sqrt())) == 3
    assert effective_rank(torch.zeros(3, 5)) == 0
    assert diagonal_cholesky(torch.zeros(3)).factor is None


def test_ridge_and_shrinkage():
    cholesky = damped_cholesky(torch.tensor([[1.0, 1], [1, 3]]), ridge=0.5, shrinkage=0.1).factor
    torch.testing.assert_close(cholesky @ cholesky.T, torch.tensor([[2.1, 1], [1, 4.3]]))
