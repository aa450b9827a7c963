"""Other builds of the C kernels: under AddressSanitizer, for ARM under qemu, and with AVX-512 emulated by SIMDe."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.portable.cases import assert_product, inputs, random_layer, random_trellis
from zssvd_pl.portable.kernel_cpu_zssvd import installed_libraries
from zssvd_pl.portable.native.compile import BUILDS, FLAGS, ON_WINDOWS, SOURCE

pytestmark = pytest.mark.slow
HERE = Path(__file__).parent


def passes_the_property_tests(flags, folder, **environment):
    subprocess.run(["gcc", *FLAGS, *flags, "-w", "-shared", "-fPIC", SOURCE, "-o", folder / "other.so"], check=True)
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", "--capture=sys", "-k", "not operator"]
    environment = os.environ | environment | {"KERNEL_LIBRARY": str(folder / "other.so")}
    done = subprocess.run([*command, HERE / "test_cpu_kernel.py"], env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "[other" not in done.stdout, done.stdout[-3000:] + done.stderr[-3000:]


def test_under_address_sanitizer(tmp_path):
    found = [subprocess.getoutput(f"gcc -print-file-name=lib{name}.so") for name in ("asan", "stdc++")]
    if not all(map(os.path.isabs, found)):
        pytest.skip("needs gcc with libasan")
    build = next(installed_libraries()).stem.partition("_")[2]
    flags = [*BUILDS.get(platform.machine(), {}).get(build, []), "-O1", "-fsanitize=address"]
    passes_the_property_tests(flags, tmp_path, LD_PRELOAD=" ".join(found), ASAN_OPTIONS="detect_leaks=0")


def test_avx512_emulated(tmp_path):
    if not (Path("/usr/include/simde").exists() and torch.cpu.get_capabilities().get("avx2")):
        pytest.skip("needs AVX2 and Debian's libsimde-dev")
    shim = "#define SIMDE_ENABLE_NATIVE_ALIASES\n#include <simde/x86/avx512.h>\n#define __AVX512VNNI__\n"
    shim += (
        "#define _mm512_cvtepu8_epi32(a) __builtin_convertvector((uint8_t __attribute__((vector_size(16))))a, Ints)\n"
    )
    shim += "#define _mm512_cvtepi32_ps(a) __builtin_convertvector(a, Floats)\n"
    shim += "#undef _mm512_madd_epi16\n#define _mm512_madd_epi16 simde_mm512_madd_epi16\n"  # its alias is wrong
    (tmp_path / "shim.h").write_text(shim)
    passes_the_property_tests([*BUILDS["x86_64"]["avx2"], "-O1", "-include", tmp_path / "shim.h"], tmp_path)


@pytest.mark.parametrize("build", [*BUILDS["aarch64"], "plain"])
def test_arm_and_the_plain_build(build, tmp_path):
    compiler, runner = ("gcc", []) if build == "plain" else ("aarch64-linux-gnu-gcc", ["qemu-aarch64"])
    if not all(map(shutil.which, [compiler, *runner])):
        pytest.skip("needs Debian's gcc-aarch64-linux-gnu and qemu-user")
    flags = [*FLAGS, *BUILDS["aarch64"].get(build, []), "-static", f"-I{SOURCE.parent}"]
    subprocess.run([compiler, *flags, SOURCE, HERE / "driver.c", "-o", tmp_path / "driver"], check=True)
    cases = [
        (layout, tensors, inputs(layout, 1 + seed % 3))
        for seed in range(180)
        for layout, tensors in [random_layer(seed) if seed < 140 else random_trellis(seed)]
        if not layout.rank
    ]
    sent = bytearray()
    for layout, tensors, x in cases:
        settings, names, shape, _ = layout.described("weight")
        ordered = [*(tensors[name] for name in names), x[:0], x[:0]][:6]
        for tensor in (torch.tensor([*[*settings, 0, 0][:7], *shape]), *ordered, x):
            sent += tensor.nbytes.to_bytes(8, "little") + tensor.numpy().tobytes()
    answer = subprocess.run([*runner, tmp_path / "driver"], input=sent, capture_output=True, check=True).stdout
    numbers = torch.frombuffer(bytearray(answer), dtype=torch.float32)
    for layout, tensors, x in cases:
        *_, (rows, columns), finished = layout.described("weight")
        sizes = [len(x) * layout.rows, len(x) * columns, rows * columns]
        (y, ready, matrix), numbers = numbers[: sum(sizes)].split(sizes), numbers[sum(sizes) :]
        assert_product(y.view(len(x), -1), x, layout, tensors, 0.02)
        y = ready.view(len(x), -1) @ matrix.view(rows, -1).T
        y = y @ layout.finish_transposed(torch.eye(layout.rows), tensors, "weight").T
        assert_product(y, x, layout, tensors, 5e-4 if finished else 2e-5)


def test_windows(tmp_path):
    """It links, with every function of packed.h and no aligned move, which MinGW's stack could not take."""
    if not shutil.which(compiler := "x86_64-w64-mingw32-gcc"):
        pytest.skip(f"needs {compiler}")
    flags, library = (
        [*FLAGS, *ON_WINDOWS, *BUILDS["x86_64"]["avx2"], "-O1", "-Werror=implicit"],
        tmp_path / "packed.dll",
    )
    subprocess.run([compiler, *flags, "-shared", SOURCE, "-o", library], check=True)
    dump = subprocess.check_output(["x86_64-w64-mingw32-objdump", "-p", "-d", library], text=True)
    exported = set(re.findall(r"\] (packed_\w+)", dump))
    assert exported == set(re.findall(r" (packed_\w+)\(", SOURCE.with_suffix(".h").read_text()))
    assert "_aligned_free" in dump and not re.search(r"vmov(aps|dqa) .*%ymm.*\(%r[sb]p\)", dump)
