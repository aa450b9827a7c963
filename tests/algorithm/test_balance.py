"""Hessians that share each gradient's length, against the loss on the tokens themselves."""

import pytest
import torch

from tests.algorithm.test_rounding import problem, round_matrix
from zssvd_pl import TwoSidedWhitening
from zssvd_pl.algorithm.balance import balanced, input_weights
from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers.grid_rounding import Grid

SINKS = TwoSidedWhitening(sinks=True)


def hessians_of(x, g, balancing):
    lengths = g.norm(dim=1)
    found = {Statistic.WEIGHTED_INPUT: lengths.square() @ x / len(x)}
    if balancing:
        found[Statistic.GRADIENT_LENGTH] = lengths
        x, g = x * input_weights([lengths], [1]).sqrt()[:, None], balanced(g, lengths)
    found |= {Statistic.INPUT_COVARIANCE: x.T @ x / len(x), Statistic.OUTPUT_COVARIANCE: g.T @ g / len(x)}
    return Hessians(SINKS.input_cholesky(found), SINKS.output_cholesky(found))


@pytest.mark.parametrize("seed", range(3))
def test_rounding_spares_the_inputs_that_meet_large_gradients(seed):
    weight, _ = problem(32, 64, seed)
    x, g = torch.randn(8000, 64), torch.randn(8000, 32)
    x[::10], g[::10] = 2 * torch.randn(800, 8) @ torch.linalg.qr(torch.randn(64, 8)).Q.T, 12 * g[::10]

    def loss_on_other_tokens(balancing):
        error = round_matrix(weight, hessians_of(x[:4000], g[:4000], balancing), Grid(4, 64)).matrix() - weight
        return ((g[4000:] @ error) * x[4000:]).sum(1).square().mean()

    assert loss_on_other_tokens(True) < 0.6 * loss_on_other_tokens(False)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4])
def test_the_output_hessian_has_the_unit_of_the_loss_and_no_sink_raises_its_price(unit):
    torch.manual_seed(0)
    x, g = torch.randn(4000, 8), unit * torch.randn(4000, 32) * (0.2 + torch.rand(4000, 1))
    usual = float(g.square().sum(1).mean()) * (1 + SINKS.damping)

    def trace(balancing):
        return float(hessians_of(x, g, balancing).output.hessian(g[0]).trace())

    assert trace(True) == pytest.approx(usual, rel=1e-4)
    g[::500] *= 50
    with_sinks = float(g.square().sum(1).mean()) * (1 + SINKS.damping)
    assert trace(False) == pytest.approx(with_sinks, rel=1e-4) and trace(True) < 1.2 * usual < with_sinks / 2


def test_layers_count_by_their_rows_and_one_without_a_gradient_weighs_all_tokens_alike():
    lengths = [torch.tensor([1e-7, 3e-7]), torch.zeros(2)]
    torch.testing.assert_close(input_weights(lengths, [1, 3]), torch.tensor([0.5 + 3, 1.5 + 3]) / 4)
    assert not balanced(torch.zeros(2, 4, dtype=torch.float16), lengths[1]).any()
