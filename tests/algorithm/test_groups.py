"""MLX's grids and small floats, against torch's own dtypes, brute force and autograd."""

import pytest
import torch

from zssvd_pl import FP8, MLX, NVFP4
from zssvd_pl.algorithm import trainables
from zssvd_pl.algorithm.hessians import Cholesky, Hessians, damped_cholesky
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.portable import codec_floats_zssvd as floats
from zssvd_pl.portable.layout_zssvd import layout_of

CASES = [(MLX, "2/32"), (MLX, "4/64"), (MLX, "8/128"), (NVFP4, "fp4"), (FP8, None)]


def problem():
    torch.manual_seed(0)
    sides = (torch.randn(4 * n, n) @ (torch.eye(n) + torch.randn(n, n) / n**0.5) for n in (128, 48))
    return torch.randn(48, 128) / 50, Hessians(*(damped_cholesky(x.T @ x / len(x), 0.05) for x in sides))


def rounded(storage, name, weight, hessians, scales=False):
    scheme = next(s for s in storage.schemes(*weight.shape) if (s.quantizer, s.column_scales) == (name, scales))
    layout = layout_of(*weight.shape, scheme)
    (tensors,) = storage.encode([Job(layout, [weight.clone()], hessians)], torch.bfloat16)
    assert {key: (tensor.shape, tensor.dtype) for key, tensor in tensors.items()} == {
        key: (shape, dtype or torch.bfloat16) for key, (shape, dtype) in layout.shapes().items()
    }
    return layout, tensors


def loss(error, hessians):
    return float(hessians.output.multiply(hessians.input.multiply(error).T).square().sum() / 2)


def test_fp8_is_torchs_and_fp4_takes_the_nearest_of_its_levels():
    torch.manual_seed(0)
    x = torch.cat([torch.randn(4000) * torch.logspace(-4, 2, 4000), torch.arange(-64, 64) / 4]).clamp(-448, 448)
    right = x.to(torch.float8_e4m3fn)
    assert floats.FP8.nearest(x).equal(right.float())
    assert floats.FP8.encode(floats.FP8.nearest(x)).view(torch.float8_e4m3fn).float().equal(right.float())
    assert floats.FP8.decode(right.view(torch.uint8)).equal(right.float())
    levels = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6])
    levels = torch.cat([levels, -levels])
    assert floats.FP4.decode(torch.arange(16)).equal(levels)
    assert (floats.FP4.nearest(x) - x).abs().equal((x[:, None] - levels).abs().amin(1))
    assert levels[floats.FP4.encode(floats.FP4.nearest(x)).long()].equal(floats.FP4.nearest(x))


def test_an_fp4_scale_is_the_best_of_all_under_the_hessian():
    torch.manual_seed(0)
    weight, importance = torch.randn(64, 16), torch.randn(16).exp()
    layout, tensors = rounded(NVFP4(), "fp4", weight, Hessians(Cholesky(importance.sqrt())))
    scales = torch.arange(1, 127).byte().view(torch.float8_e4m3fn).float()[:, None, None] / 64
    errors = (floats.FP4.nearest(weight / scales) * scales - weight).square() @ importance
    by_peak = (floats.as_fp4_blocks(weight) - weight).square() @ importance
    found = ((layout.product(tensors) - weight).square() @ importance).sum()
    assert found < 1.03 * errors.amin(0).sum() and found < 0.75 * by_peak.sum()


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_feedback_and_then_admm_lower_the_loss_and_it_is_about_the_expected(kind, name):
    weight, hessians = problem()
    ways = [(kind(), Hessians()), (kind(), hessians), *([] if kind is FP8 else [(kind(annealing=32), hessians)])]
    found = [rounded(storage, name, weight, given) for storage, given in ways]
    plain, fed, *refined = (loss(layout.product(tensors) - weight, hessians) for layout, tensors in found)
    assert fed < 0.6 * plain and all(one < 0.95 * fed for one in refined)
    quantizer = kind().offered()[name]
    expected = quantizer.sampled_error(weight, hessians.output.ldl.pivots, hessians.input.ldl.pivots)
    assert 0.8 < fed / expected < 1.7


@pytest.mark.parametrize(("kind", "name"), CASES)
@pytest.mark.parametrize("size", [0.0, 1e-3, 1e4])
def test_any_size_of_weight_and_rows_of_zeros(kind, name, size):
    weight, hessians = problem()
    weight[::5] = 0
    layout, tensors = rounded(kind(), name, weight * size, hessians._replace(output=Cholesky()))
    found = layout.product(tensors)
    assert (
        not found[::5].any() and (found - weight * size).norm() <= 3 * 2 ** -min(layout.bits, 5) * weight.norm() * size
    )


def test_the_price_of_rounded_activations_is_what_they_lose():
    weight, x = problem()[0], torch.randn(4096, 128)
    hessians = Hessians(damped_cholesky(x.T @ x / len(x), 0))
    for name, rounding in (("fp4", floats.as_fp4_blocks), ("fp8", floats.as_fp8_tokens)):
        quantizers = (NVFP4(activations=bits).offered()[name] for bits in (4, 16))
        both, alone = (q.expected_errors([q.scheme], weight, hessians, weight)[0] for q in quantizers)
        assert both - alone == pytest.approx(float(((rounding(x) - x) @ weight.T).square().sum(1).mean()) / 2, rel=0.1)


def test_the_steps_of_scales_and_offsets_go_against_autograds_gradient():
    weight, hessians = problem()
    layout, tensors = rounded(MLX(), "3/32", weight, hessians, "own")
    trainable, gradient = trainables.TrainableAffine(layout), torch.randn_like(weight)
    state = trainable.start(tensors, weight, lambda: hessians)
    logs = {name: state[name].clone().requires_grad_() for name in ("factor log", "shift log")}
    grids = trainable.finish(state | logs, torch.float32)
    matrix = (layout.codes(tensors) * grids["weight_scale"][..., None] + grids["weight_offset"][..., None]).flatten(1)
    (matrix * layout.column_scales(tensors) * gradient).sum().backward()
    trainable.step(state, [gradient.clone()], 0.01, 1)
    assert all(state[name].sign().equal(-log.grad.sign()) for name, log in logs.items())
    torch.testing.assert_close(state["weight"], layout.product(trainable.finish(state, torch.float32)).half())
