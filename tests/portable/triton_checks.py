"""Each Triton kernel against its twin in plain torch: in Triton's interpreter on a CPU, or on a GPU."""

from unittest import mock

import torch

from tests.algorithm.test_rounding import cost, problem
from tests.portable.cases import assert_product, inputs, random_layer, random_tensors, random_trellis
from zssvd_pl import GGUF, VLLM
from zssvd_pl.algorithm import admm, kernels
from zssvd_pl.algorithm.hessians import Cholesky, Hessians
from zssvd_pl.algorithm.quantizers import levels
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.viterbi import by_torch, by_triton
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.portable import kernel_gpu_zssvd
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.kernel_fused_zssvd import triton_works
from zssvd_pl.portable.kernel_gpu_zssvd import product
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.portable.layout_zssvd import layout_of

FP32, FP16, BF16 = torch.float32, torch.float16, torch.bfloat16


def cases(device):
    """The interpreter is slow, so there each width takes one layer, and a GPU takes more."""
    count = 7 if device.type == "cpu" else 21
    yield from (random_layer(seed, most_rows=70) for seed in range(count))
    yield from (random_trellis(seed, most_rows=40) for seed in range(21, 21 + 4 * count // 7))


def products(device):
    assert triton_works(device, FP32, "packed") and triton_works(device, FP16, "trellis")
    for number, (layout, tensors) in enumerate(cases(device)):
        ordered = [tensor.to(device) for tensor in tensors.values()]
        ways = [(1, FP32, 1e-5), (1, FP16, 3e-3), (2 + 5 * number % 63, FP16, 3e-3), (65, FP16, 3e-3), (0, FP32, 0)]
        ways += [((2, 5, 65)[number % 3], FP32, 1e-5)]
        ways += [(tokens, BF16, 1e-2) for tokens in (1, 1, 7, 64, 65) if device.type != "cpu"]  # it has no bfloat16
        for tokens, dtype, tolerance in ways:
            x = inputs(layout, tokens).to(dtype)
            assert_product(product(layout, x.to(device), ordered).cpu(), x, layout, tensors, tolerance)
        y = torch.randn(3, layout.rows)
        found, right = product(layout, y.to(device), ordered, backward=True).cpu(), y @ layout.product(tensors)
        assert (found - right).norm() < 1e-5 * right.norm(), layout.key


def products_by_codes(device):
    """Every width, runs of 32 and 64, a short last group, uneven splits, one split, and several batches of tokens."""
    for bits, columns, group, tokens in [
        (2, 640, 96, 1), (3, 768, 64, 9), (4, 2176, 128, 3), (5, 256, 32, 2), (6, 512, 64, 17), (7, 512, 64, 8),
        (8, 160, 64, 66),
    ]:  # fmt: skip
        layout = PackedLayout.of_key([77, columns, 0, bits, group, bits % 2, bits in (3, 4, 5)])
        tensors, x = random_tensors(layout, torch.Generator().manual_seed(bits)), inputs(layout, tokens).half()
        ordered = [tensor.to(device) for tensor in tensors.values()]
        with mock.patch.object(kernel_gpu_zssvd, "_UNPACKED", 1):
            (way,), _ = kernel_gpu_zssvd.planned(layout, x.shape, FP16, ordered[0].device, False)
            found = [product(layout, x.to(device), ordered).cpu() for _ in range(1 if device.type == "cpu" else 50)]
        assert isinstance(way, kernel_gpu_zssvd.CodesProduct) and all(torch.equal(found[0], one) for one in found)
        assert_product(found[0], x, layout, tensors, 1e-3)


def products_at_their_limits(device):
    """Large and small inputs, codes at an odd address, and a matrix that is too large to be unpacked."""
    for layout, tensors in (random_layer(2, 20), random_trellis(22, 20)):
        ordered = [tensor.to(device) for tensor in tensors.values()]
        for tokens in (1, 3):
            x = inputs(layout, tokens)
            half = (
                (x / 1000)
                .index_fill(1, torch.tensor(3), 30000 / layout.product(tensors).abs().max().clamp_min(1))
                .half()
            )
            for given, tolerance in ((x * 1e9, 1e-5), (x * 1e-12, 1e-5), (half, 3e-3), (0 * half, 0)):
                assert_product(product(layout, given.to(device), ordered).cpu(), given, layout, tensors, tolerance)
        shifted = torch.cat([ordered[0].new_zeros(1), ordered[0].flatten()])[1:].view_as(ordered[0])
        x = inputs(layout, 66).half()
        with mock.patch.object(kernel_gpu_zssvd, "_UNPACKED", 1):
            assert_product(product(layout, x.to(device), [shifted, *ordered[1:]]).cpu(), x, layout, tensors, 3e-3)


def viterbi(device):
    torch.manual_seed(0)
    targets, values = torch.randn(2, 32), torch.randn(256)
    for sixteenths, ends in [(16, None), (37, None), (37, [3, 9]), (47, None), (80, [0, 7]), (91, [1, 2])]:
        overlaps = ends and torch.tensor(ends)
        found = by_triton(targets.to(device), values.to(device), sixteenths, ends and overlaps.to(device))
        assert torch.equal(found.cpu(), by_torch(targets, values, sixteenths, overlaps))
    targets, values = torch.randn(2, 16), torch.randn(2**14)
    for bits, ends in [(1, None), (2, [4000, 9]), (3, None), (6, [0, 7])]:
        overlaps = ends and torch.tensor(ends)
        found = by_triton(targets.to(device), values.to(device), 16 * bits, ends and overlaps.to(device))
        assert torch.equal(found.cpu(), by_torch(targets, values, 16 * bits, overlaps))


def nearest_levels(device):
    assert levels._agrees(device)
    for name in BLOCK_TYPES:
        quantizer, seeded = Quantizer.named(name), torch.Generator().manual_seed(0)
        targets = torch.randn(3, 5, 2, quantizer.kind.sub_block, generator=seeded)
        weights = torch.rand(3, 1, *targets.shape[2:], generator=seeded) + 0.1
        scales, mins = (each[:3] for each in quantizer.trials(targets, thorough=True))
        trials, search = (targets, weights, 1 / scales, mins / scales), quantizer.levels
        there = [tensor.to(device) for tensor in trials]
        found = search.by_triton(*there, misses=True)[0].cpu()
        torch.testing.assert_close(found, search.misses_by_torch(*trials), rtol=2e-3, atol=1e-3)
        sums, found, codes = (t.cpu() for t in search.by_triton(*there[:2], there[2][:1], there[3][:1], misses=False))
        right, moments = search.fit_by_torch(targets, weights, trials[2][0], trials[3][0])
        same = (found == right).all(-1)
        assert same.float().mean() > 0.9, name  # a near tie may go the other way
        torch.testing.assert_close(sums[:, same], torch.stack(moments)[:, same], rtol=1e-4, atol=1e-3)
        if len(codes):
            assert torch.equal(quantizer.codebook[codes.long()].flatten().short(), found.abs().flatten())
    search, targets = levels.EvenLevels(0, torch.tensor([3.0, 255])), 100 * torch.randn(2, 3, 1, 96)
    given = targets, torch.rand(2, 1, 1, 96), torch.rand(2, 3, 1, 1), torch.rand(2, 3, 1, 1)
    there = [tensor.to(device) for tensor in given]
    sums, found, _ = search.by_triton(*there[:2], there[2][None], there[3][None], misses=False)
    right, moments = search.fit_by_torch(*given)
    torch.testing.assert_close((found.cpu(), sums.cpu()), (right, torch.stack(moments)), rtol=1e-4, atol=1e-2)


def whole_matrices(device):
    """Through LDLQ and ADMM, with every kernel, against none."""
    assert admm._agrees(device)
    for storage, rows in ((VLLM(annealing=12), 16), (GGUF("Q4_K", annealing=8), 8), (GGUF("IQ3_XXS", annealing=3), 2)):
        (weight, hessians), paid = problem(rows, 256), []
        layout = layout_of(rows, 256, storage.schemes(rows, 256)[0])
        for trouble in ("", "none is wanted"):
            there = Hessians(*(Cholesky(side.factor.to(device)) for side in hessians))
            with mock.patch.object(kernels, "triton_trouble", lambda *_, trouble=trouble: trouble):
                (tensors,) = storage.encode([Job(layout, [weight.to(device)], there)], FP32)
            paid.append(cost(layout.product(tensors).cpu() - weight, hessians))
        assert abs(paid[0] / paid[1] - 1) < 0.1, (storage, paid)


CHECKS = {
    check.__name__: check
    for check in (products, products_by_codes, products_at_their_limits, viterbi, nearest_levels, whole_matrices)
}
