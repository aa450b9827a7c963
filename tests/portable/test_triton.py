"""The Triton kernels without a GPU: their values in Triton's interpreter, and that they compile for real GPUs.

Triton decides between the two when it is imported, so each runs in a process of its own.
"""

import os
import subprocess
import sys

import pytest
import torch

from tests.portable.cases import assert_product, inputs, random_layer, random_trellis
from zssvd_pl.portable import kernel_fused_zssvd, kernel_repacked_zssvd
from zssvd_pl.portable.kernel_zssvd import Setting, choose_kernel
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout


def interpret():
    from zssvd_pl.algorithm.quantizers.viterbi import by_torch
    from zssvd_pl.algorithm.quantizers.viterbi_triton import by_triton

    torch.manual_seed(0)
    targets, levels = torch.randn(2, 32), torch.randn(256)
    for sixteenths, overlaps in [(16, None), (37, None), (37, torch.tensor([3, 9])), (80, torch.tensor([0, 7]))]:
        assert torch.equal(*(search(targets, levels, sixteenths, overlaps) for search in (by_triton, by_torch)))
    for seed in range(29):
        layout, tensors = (random_layer if seed < 21 else random_trellis)(seed, most_rows=70)
        product = kernel_fused_zssvd._triton_product(torch.device("cpu"), layout.name)
        for tokens, dtype, tolerance in [
            (1, torch.float32, 1e-5),
            (5 + 3 * seed, torch.float16, 3e-3),
            (0, torch.float32, 0),
        ]:
            x = inputs(layout, tokens).to(dtype)
            assert_product(product(layout, x, list(tensors.values())), x, layout, tensors, tolerance)


def compile_ahead():
    import triton
    from triton.backends.compiler import GPUTarget

    from zssvd_pl.algorithm.quantizers.viterbi_triton import search
    from zssvd_pl.portable import kernel_triton_trellis_zssvd as trellis
    from zssvd_pl.portable import kernel_triton_zssvd as kernels

    def compiled(kernel, capability, dtype, own=None, **constants):
        types = {"x": f"*{dtype}", "y": f"*{dtype}", "out": "*fp32", "tokens": "i32", "grid": "*i64"} | (own or {})
        signature = {name: "constexpr" if name in constants else types.get(name, "*u8") for name in kernel.arg_names}
        source = triton.compiler.ASTSource(kernel, signature, constants)
        assembly = triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm
        assert assembly["cubin"] and f"sm_{capability}" in assembly["ptx"]
        return assembly["ptx"]

    for capability, dtype, bits, columns in [
        (80, "bf16", 3, 4096),
        (90, "fp16", 7, 576),
        (90, "bf16", 2, 4096),
        (80, "fp32", 8, 72),
    ]:
        matrix = {
            "ROWS": columns,
            "COLUMNS": columns,
            "BITS": bits,
            "GROUP": 64,
            "WIDE": 64,
            "TILE": kernels.packed_tile,
        }
        compiled(kernels.for_few, capability, dtype, **matrix, HIGH=16, TOKENS=1)
        assert "mma" in compiled(kernels.for_many, capability, dtype, **matrix, HIGH=64, TOKENS=64) or dtype == "fp32"
        compiled(kernels.prepare, capability, dtype, COLUMNS=columns, SCALED=True, ROTATED=bits < 8, WIDE=64, TOKENS=16)
    for capability, words in [(80, 37), (90, 64)]:
        matrix = {"ROWS": 4096, "COLUMNS": 576, "BITS": words, "GROUP": 1, "WIDE": 64, "TILE": trellis.trellis_tile}
        compiled(kernels.for_few, capability, "fp32", {"codes": "*i16"}, **matrix, HIGH=16, TOKENS=1)
        assert "mma" in compiled(kernels.for_many, capability, "bf16", {"codes": "*i16"}, **matrix, HIGH=64, TOKENS=64)
        sides = {"COUNT": 500, "PADDED": 512, "GROUP": 64, "LOW_SIGNS": 5, "HIGH_SIGNS": -7, "WIDE": 64, "TOKENS": 16}
        compiled(trellis.rotate, capability, "bf16", **sides, BACK=capability == 90)
        types = {"targets": "*fp32", "levels": "*fp32", "overlaps": "*i32", "found": "*i32", "sixteenths": "i32"}
        compiled(search, capability, "fp32", types, LENGTH=256, STATES=4096, LEAST=words // 16, FREE=capability == 90)


@pytest.mark.slow
@pytest.mark.parametrize("work", ["interpret", "compile_ahead"])
def test_without_a_gpu(work, tmp_path, pytestconfig):
    pytest.importorskip("triton")
    environment = os.environ | {"TRITON_INTERPRET": str(int(work == "interpret")), "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", f"from tests.portable.test_triton import {work}; {work}()"]
    subprocess.run(command, cwd=pytestconfig.rootpath, env=environment, check=True)


def test_which_kernel_a_gpu_gets(monkeypatch):
    def chosen(bits, dtype, **others):
        kind, slow = choose_kernel(
            PackedLayout.of_key([64, 64, 0, bits, 64, 1, 1]), Setting(torch.device("cuda"), dtype, **others)
        )
        return slow or kind.name

    monkeypatch.setattr(kernel_repacked_zssvd, "int4_kernel", lambda *_: True)
    monkeypatch.setattr(kernel_fused_zssvd, "_triton_product", lambda *_: True)
    assert chosen(4, torch.bfloat16) == "int4"
    assert chosen(3, torch.bfloat16) == chosen(4, torch.float32) == chosen(4, torch.float16, shared=True) == "triton"
    monkeypatch.setattr(kernel_fused_zssvd, "_triton_product", lambda *_: None)
    assert chosen(3, torch.bfloat16) == "int4" and "Triton" in chosen(3, torch.float32)
