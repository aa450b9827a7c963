"""What is rounded anew, against the whole Hessian written out."""

import pytest
import torch

from tests.algorithm.test_rounding import cost, problem
from zssvd_pl import Requantization, ZSSVDError


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share", [0.3, 2.0])
def test_it_is_a_damped_newton_step_that_promises_no_more_than_asked(seed, share):
    weight, metric = problem(8, 12, seed)
    error, gradient = torch.randn(2, 8, 12)
    down, across = (root.factor.double() @ root.factor.double().T for root in (metric.output, metric.input))
    hessian = torch.kron(down.contiguous(), across.contiguous())
    damped = hessian + torch.linalg.eigvalsh(hessian)[-5] * torch.eye(96)
    slope = gradient.double().flatten()
    promised = float(slope @ torch.linalg.solve(damped, slope))
    change = torch.linalg.solve(damped, hessian @ error.double().flatten() - min(1, share) * slope)
    found = Requantization(directions=5).update(weight, weight + error, gradient, metric, share * promised)
    torch.testing.assert_close((found - weight).flatten(), change.float(), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("size", [1, 1e3, 1e6])
def test_a_gradient_of_pure_noise_costs_less_than_the_gain_that_is_asked(size):
    weight, metric = problem(64, 96)
    noise = size * metric.output.factor @ torch.randn(64, 96) @ metric.input.factor.T
    assert cost(Requantization().update(weight, weight, noise, metric, 0.5) - weight, metric) < 0.25


@pytest.mark.parametrize("setting", ["step", "directions", "turns"])
def test_bad_settings(setting):
    with pytest.raises(ZSSVDError, match=f"correction.{setting} must"):
        Requantization(**{setting: 0})
