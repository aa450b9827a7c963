import pytest
import torch

from zssvd_pl import Blend, Distillation, GradientDescent, ProjectOntoGradient, ProjectOntoResidual
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.trainables import MEMORY, TrainableFactors, factored_direction
from zssvd_pl.portable.layout_zssvd import Scheme, layout_of


def matrices(seed):
    return torch.randn(3, 6, 9, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("scale", [1e-30, 1, 1e25])
def test_the_projection_is_the_least_change_with_the_residuals_effect(seed, scale):
    original, truncated, gradient = matrices(seed)
    change = ProjectOntoGradient().update(original, truncated, scale * gradient) - truncated
    effect = (gradient * (original - truncated)).sum()
    assert float((gradient * change).sum()) == pytest.approx(float(effect), rel=1e-4)
    torch.testing.assert_close(change.flatten(), torch.linalg.pinv(gradient.view(1, -1))[:, 0] * effect)


def test_the_other_corrections():
    original, truncated, gradient = matrices(0)
    residual = (original - truncated).view(-1, 1)
    along = (residual @ torch.linalg.lstsq(residual, gradient.view(-1, 1)).solution).view_as(original)
    torch.testing.assert_close(ProjectOntoResidual().update(original, truncated, gradient), truncated + along)
    torch.testing.assert_close(Blend(0.25).update(original, truncated, gradient), 0.75 * truncated + 0.25 * original)
    torch.testing.assert_close(GradientDescent(0.5).update(original, truncated, gradient), truncated - gradient / 2)


def test_a_zero_gradient_or_residual_changes_nothing():
    original, truncated, gradient = matrices(0)
    assert torch.equal(ProjectOntoGradient().update(original, truncated, 0 * gradient), truncated)
    assert torch.equal(ProjectOntoResidual().update(truncated, truncated, gradient), truncated)


def test_factored_moments_are_exact_for_gradients_of_rank_one_squares():
    """torch's Adam without momentum is then the same."""
    sizes = matrices(1)[0, :, :1] * matrices(2)[0, :1]
    ours, rows, columns = torch.zeros(6, 9), torch.zeros(6), torch.zeros(9)
    theirs = torch.zeros(6, 9, requires_grad=True)
    optimizer = torch.optim.Adam([theirs], lr=0.1, betas=(0.0, MEMORY), eps=1e-15)
    for step, signs in enumerate(matrices(0).sign(), 1):
        theirs.grad = step * sizes * signs
        ours -= 0.1 * factored_direction(theirs.grad.clone(), rows, columns, step)
        optimizer.step()
    torch.testing.assert_close(ours, theirs.detach())


def test_steps_far_below_the_precision_of_float16_add_up():
    layout, (right, left) = layout_of(9, 9, Scheme(layout="factored", rank=6)), matrices(0)[:2]
    trainable = TrainableFactors(layout)
    state = trainable.start(layout.encode([right, left.T], torch.float32), None, Hessians)
    assert sum(tensor.nbytes for tensor in state.values() if tensor.ndim == 2) == 4 * (6 * 9 + 9 * 6)
    start = [state[name].float() + state[f"{name} pending"] for name in trainable.shown]
    for number in range(1, 201):
        trainable.step(state, [torch.ones(6, 9), torch.ones(9, 6)], 1e-4, number)
    right, left = (matrix - 200 * 1e-4 * matrix.square().mean().sqrt() for matrix in start)
    torch.testing.assert_close(layout.product(trainable.finish(state, torch.float32)), left @ right, atol=3e-3, rtol=0)
    torch.testing.assert_close(state["left"].float(), left, atol=0.008, rtol=0)


@pytest.mark.parametrize("steps", [1, 2, 17, 64])
def test_the_schedule_peaks_at_the_rate_and_never_reaches_zero(steps):
    rates = [Distillation(rate=2, decay=0.5).rate_at(step, steps, epoch=1, setbacks=0) for step in range(1, steps + 1)]
    assert max(rates) == 1
    assert min(rates) > 0
