"""The Triton kernels without a GPU: their values in Triton's interpreter, and what they compile to for real GPUs.

Triton decides between the two when it is imported, so the interpreter runs in a process of its own.
"""

import os
import subprocess
import sys
from unittest import mock

import pytest
import torch

from tests.portable.cases import inputs, random_layer
from zssvd_pl.algorithm import admm, kernels
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.viterbi_triton import by_triton
from zssvd_pl.portable import kernel_fused_zssvd, kernel_gpu_zssvd, kernel_repacked_zssvd
from zssvd_pl.portable.kernel_launch_zssvd import Launch
from zssvd_pl.portable.kernel_zssvd import Setting, choose_kernel
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.portable.layout_trellis_zssvd import TrellisLayout

FP32, FP16, BF16 = torch.float32, torch.float16, torch.bfloat16
SHARED = {75: 64 * 2**10} | dict.fromkeys((80, 89, 90), 99 * 2**10)  # a program's, on the smallest card of its time
GRID, TRELLIS = PackedLayout.of_key([4096, 14336, 0, 3, 64, 1, 1]), TrellisLayout.of_key([4096, 14336, 0, 37, 128, 128])


@pytest.fixture
def compiling():
    pytest.importorskip("triton")
    yield pytest.importorskip("benchmarks.compiling")
    kernel_gpu_zssvd.planned.cache_clear()


@pytest.mark.slow
@pytest.mark.parametrize(
    "checks", ["products products_by_codes", "products_at_their_limits viterbi nearest_levels whole_matrices"]
)
def test_in_the_interpreter(checks, pytestconfig):
    pytest.importorskip("triton")
    script = "import sys, torch; from tests.portable.triton_checks import CHECKS\n"
    script += "for name in sys.argv[1:]: CHECKS[name](torch.device('cpu'))"
    command, environment = [sys.executable, "-c", script, *checks.split()], os.environ | {"TRITON_INTERPRET": "1"}
    subprocess.run(command, cwd=pytestconfig.rootpath, env=environment, check=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("capability", "dtype", "layout", "tokens"),
    [
        (75, FP16, TRELLIS, [1]),
        (80, FP32, GRID, [1, 5]),
        (89, BF16, GRID, [64, 65]),
        (89, BF16, TRELLIS, [64, 65]),
        (90, FP16, GRID, [16]),
        (90, BF16, PackedLayout.of_key([4096, 4096, 0, 7, 64, 0, 0]), [1, 64]),
        (90, BF16, PackedLayout.of_key([4096, 4096, 0, 4, 64, 0, 0]), [1, 64]),
        (80, BF16, PackedLayout.of_key([1, 1, 0, 7, 96, 0, 0]), [65]),
    ],
)
def test_the_products_compile_and_fit_the_card(compiling, capability, dtype, layout, tokens, monkeypatch):
    from benchmarks.instructions import product_launches

    monkeypatch.setattr(kernel_gpu_zssvd, "has_matrix_units", lambda _: capability >= 80)
    for count in tokens:
        for launch, tensors in product_launches(layout, count, dtype):
            compiled = compiling.Compiled(launch, tensors, capability)
            assert not compiled.spilled_bytes and compiled.kernel.metadata.shared <= SHARED[capability]
            on_matrix_units = launch.kernel.__name__ in ("for_few", "by_codes") and capability >= 80 and dtype != FP32
            assert ("mma" in compiled.kernel.asm["ptx"].replace("stmatrix", "")) == on_matrix_units


@pytest.mark.slow
def test_the_searches_compile_and_fit_the_card(compiling):
    def work():
        for name, misses in (("Q4_K", False), ("IQ4_XS", True), ("IQ3_XXS", True), ("IQ2_S", False)):
            targets = torch.zeros(2, 8, 8, Quantizer.named(name).kind.sub_block)
            ones = torch.ones(1, 2, 8, 8, 1)
            Quantizer.named(name).levels.by_triton(targets, targets[:, :1], ones, ones, misses)
        by_triton(torch.zeros(8, 256), torch.zeros(4096), 37, None)
        by_triton(torch.zeros(8, 256), torch.zeros(8192), 70, torch.zeros(8))
        by_triton(torch.zeros(8, 256), torch.zeros(2**16), 32, None)
        by_triton(torch.zeros(8, 256), torch.zeros(2**16), 96, torch.zeros(8))
        wide, narrow = torch.zeros(2, 16, 16), torch.zeros(2, 16, 16, dtype=BF16)
        admm._BY_TRITON[0](narrow, *[wide] * 5)
        admm._BY_TRITON[1](narrow, narrow, narrow, wide, wide)

    for number, (launch, tensors) in enumerate(launches := compiling.launches_of(work)):
        assert not compiling.Compiled(launch, tensors, (90, 80)[number % 2]).spilled_bytes
    assert len(launches) == 10


def test_a_launch_keeps_its_kernel_for_aligned_tensors_alone():
    kernel, aligned = mock.MagicMock(), torch.zeros(8)
    by_triton, kept = kernel.__getitem__.return_value, kernel.__getitem__.return_value.return_value.__getitem__
    launch = Launch(kernel, (3,), 7, warps=2)
    for tensor in (shifted := aligned[1:], aligned, aligned, shifted):
        launch(tensor)
    assert [call.args[0] is shifted for call in by_triton.call_args_list] == [True, False, True]
    assert by_triton.call_args.kwargs["num_warps"] == 2 and kept.call_args_list == [mock.call((3, 1, 1))]
    kept.return_value.assert_called_once_with(aligned, 7)


def test_tensors_that_a_kernel_would_misread_are_refused():
    layout, tensors = random_layer(1)
    x, (codes, *others) = inputs(layout, 1), tensors.values()
    for given, first in ((x[:, 1:], codes), (x, codes[1:]), (x, codes.char()), (x, codes.repeat(2)[::2])):
        with pytest.raises(ValueError, match=r"Expected inputs|packed layer's weight"):
            kernel_gpu_zssvd.product(layout, given, [first, *others])


def test_a_kernel_that_fails_or_disagrees_is_named_and_not_used(monkeypatch):
    monkeypatch.setattr(kernels, "is_installed", lambda: True)
    gpu = torch.device("cuda")
    assert not kernels.triton_trouble(gpu, lambda _: True)
    assert "wrong results" in kernels.triton_trouble(gpu, lambda _: False)
    assert "division by zero" in kernels.triton_trouble(gpu, lambda _: 1 / 0)


def test_which_kernel_a_gpu_gets(monkeypatch):
    def chosen(bits, dtype, **others):
        kind, slow = choose_kernel(
            PackedLayout.of_key([64, 64, 0, bits, 64, 1, 1]), Setting(torch.device("cuda"), dtype, **others)
        )
        return slow or kind.name

    monkeypatch.setattr(kernel_repacked_zssvd, "int4_kernel", lambda *_: True)
    monkeypatch.setattr(kernel_fused_zssvd, "triton_works", lambda *_: True)
    assert chosen(4, BF16) == chosen(3, BF16) == chosen(4, FP32) == chosen(4, FP16, shared=True) == "triton"
    monkeypatch.setattr(kernel_fused_zssvd, "triton_works", lambda *_: False)
    assert chosen(4, BF16) == chosen(3, BF16) == "int4" and "Triton" in chosen(3, FP32)
