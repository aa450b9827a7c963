"""The Triton kernels without a GPU: their values in Triton's interpreter, and that they compile for real GPUs.

Triton decides between the two when it is imported, so each runs in a process of its own.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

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

    def compiled(kernel, capability, dtype, pointers=None, warps=4, **constants):
        """As Triton would for a real layer, whose tensors and sides are multiples of 16. It must not spill."""
        types = dict.fromkeys(("tokens", "words", "height", "length", "count", "padded", "sixteenths"), "i32")
        types |= {"x": f"*{dtype}", "y": f"*{dtype}", "out": "*fp32", "grid": "*i64"} | (pointers or {})
        signature = {name: "constexpr" if name in constants else types.get(name, "*u8") for name in kernel.arg_names}
        known = (n for n, name in enumerate(signature) if name not in (*constants, "tokens", "words", "sixteenths"))
        source = triton.compiler.ASTSource(
            kernel, signature, constants, {(n,): [["tt.divisibility", 16]] for n in known}
        )
        ptx = triton.compile(source, target=GPUTarget("cuda", capability, 32), options={"num_warps": warps}).asm["ptx"]
        (file := Path(os.environ["TRITON_CACHE_DIR"], "kernel.ptx")).write_text(ptx)
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={re.search('sm_[0-9a]+', ptx)[0]}", file]
        report = subprocess.run([*command, "-o", file.with_suffix(".o")], capture_output=True, text=True, check=True)
        assert "0 bytes spill stores" in report.stderr.split(", "), (kernel, dtype, constants, report.stderr)
        return ptx

    def products(capability, dtype, precision, pointers=None, **code):
        for tokens in (1, 100):
            kernel, high, together, warps = kernels.launch_for(tokens, precision, code["ALIGNED"])
            sizes = {"WIDE": 64, "HIGH": high, "TOKENS": together, "PRECISION": precision}
            ptx = compiled(kernel, capability, dtype, pointers, warps, **code, **sizes)
        assert ("mma" in ptx) == (precision != "ieee")

    for capability, dtype, bits, aligned in [
        (80, "bf16", 3, True),
        (89, "bf16", 7, True),
        (90, "fp16", 7, False),
        (80, "fp32", 6, True),
    ]:
        code = {"BITS": bits, "GROUP": 64, "ALIGNED": aligned, "TILE": kernels.packed_tile}
        products(capability, dtype, "ieee" if dtype == "fp32" else "tf32", **code)
        compiled(kernels.prepare, capability, dtype, SCALED=True, ROTATED=aligned, WIDE=128, TOKENS=16)
    for capability, dtype, precision in [(80, "fp32", "tf32"), (90, "bf16", "tf32"), (89, "fp32", "ieee")]:
        pointers = {"codes": "*i16", "scales": "*i64", "zeros": "*i64"}
        products(capability, dtype, precision, pointers, BITS=0, GROUP=1, ALIGNED=True, TILE=trellis.trellis_tile)
        sides = {"GROUP": 128, "LOW_SIGNS": 5, "HIGH_SIGNS": -7, "WIDE": 128, "TOKENS": 16}
        compiled(trellis.rotate, capability, dtype, **sides, BACK=capability == 90)
    for capability in (80, 90):
        types = {"targets": "*fp32", "levels": "*fp32", "overlaps": "*i32", "found": "*i32"}
        compiled(search, capability, "fp32", types, LENGTH=256, STATES=4096, LEAST=2, FREE=capability == 90)
    for kernel in (kernels.for_few, kernels.for_many, kernels.prepare, trellis.rotate):
        assert all(argument.name.isupper() == argument.is_constexpr for argument in kernel.params)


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
