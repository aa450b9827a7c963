"""What is rounded anew, against the whole Hessian written out."""

import pytest
import torch

from tests.algorithm.test_rounding import cost, problem
from zssvd_pl import Requantization, ZSSVDError


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("share", [0.3, 2.0])
def test_it_is_a_damped_newton_step_that_promises_no_more_than_asked(seed, share):
    weight, hessians = problem(8, 12, seed)
    error, gradient = torch.randn(2, 8, 12)
    down, across = (
        cholesky.factor.double() @ cholesky.factor.double().T for cholesky in (hessians.output, hessians.input)
    )
    hessian = torch.kron(down.contiguous(), across.contiguous())
    damped = hessian + torch.linalg.eigvalsh(hessian)[-5] * torch.eye(96)
    slope = gradient.double().flatten()
    promised = float(slope @ torch.linalg.solve(damped, slope))
    change = torch.linalg.solve(damped, hessian @ error.double().flatten() - min(1, share) * slope)
    found = Requantization(directions=5).update(weight, weight + error, gradient, hessians, share * promised)
    torch.testing.assert_close((found - weight).flatten(), change.float(), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("size", [1, 1e3, 1e6])
def test_a_gradient_of_pure_noise_costs_less_than_the_gain_that_is_asked(size):
    weight, hessians = problem(64, 96)
    noise = size * hessians.output.factor @ torch.randn(64, 96) @ hessians.input.factor.T
    assert cost(Requantization().update(weight, weight, noise, hessians, 0.5) - weight, hessians) < 0.25


@pytest.mark.parametrize("setting", ["step", "directions", "turns"])
def test_bad_settings(setting):
    with pytest.raises(ZSSVDError, match=f"correction.{setting} must"):
        Requantization(**{setting: 0})
