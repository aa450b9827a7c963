"""The Triton kernels without a GPU: their values in Triton's interpreter, and that they compile for real GPUs.

Triton decides between the two when it is imported, so each runs in a process of its own.
"""

import os
import subprocess
import sys

import pytest
import torch

from tests.portable.cases import assert_product, inputs, random_layer
from zssvd_pl.portable import fused_zssvd, repacked_zssvd
from zssvd_pl.portable.kernels_zssvd import Setting, choose_kernel
from zssvd_pl.portable.packed_zssvd import PackedLayout


def interpret():
    from zssvd_pl.portable.triton_zssvd import product

    assert fused_zssvd.gives_known_products(product, torch.device("cpu"))
    for seed in range(21):
        layout, parts = random_layer(seed, most_rows=70)
        for tokens, dtype, tolerance in [
            (1, torch.float32, 1e-5),
            (5 + 3 * seed, torch.float16, 3e-3),
            (0, torch.float32, 0),
        ]:
            x = inputs(layout, tokens).to(dtype)
            assert_product(product(layout, x, list(parts.values())), x, layout, parts, tolerance)


def compile_ahead():
    import triton
    from triton.backends.compiler import GPUTarget

    from zssvd_pl.portable import triton_zssvd as kernels

    def compiled(kernel, capability, dtype, **constants):
        types = {"x": f"*{dtype}", "y": f"*{dtype}", "out": "*fp32", "tokens": "i32", "grid": "*i64"}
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
        matrix = {"ROWS": columns, "COLUMNS": columns, "BITS": bits, "GROUP": 64, "WIDE": 64}
        compiled(kernels.for_few, capability, dtype, **matrix, HIGH=16, TOKENS=1)
        assert "mma" in compiled(kernels.for_many, capability, dtype, **matrix, HIGH=64, TOKENS=64) or dtype == "fp32"
        compiled(kernels.prepare, capability, dtype, COLUMNS=columns, SCALED=True, ROTATED=bits < 8, WIDE=64, TOKENS=16)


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

    monkeypatch.setattr(repacked_zssvd, "int4_kernel", lambda *_: True)
    monkeypatch.setattr(fused_zssvd, "_triton_product", lambda _: True)
    assert chosen(4, torch.bfloat16) == "int4"
    assert chosen(3, torch.bfloat16) == chosen(4, torch.float32) == chosen(4, torch.float16, shared=True) == "triton"
    monkeypatch.setattr(fused_zssvd, "_triton_product", lambda _: None)
    assert chosen(3, torch.bfloat16) == "int4" and "Triton" in chosen(3, torch.float32)
