"""The build hook that compiles packed.c, once for each instruction set of the machine's kind of CPU.

It needs only a C compiler. Without one, the package is built all the same, and says at run time what is slower.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = Path(__file__).with_name("packed.c")
FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"]
ON_WINDOWS = ["-Wa,-muse-unaligned-vector-move", "-static-libgcc"]  # MinGW does not align its stack for AVX
_AVX2 = ["-mavx2", "-mfma", "-mtune=skylake"]
BUILDS = {
    "x86_64": {"avx512": [*_AVX2, "-mavx512f", "-mavx512bw", "-mavx512vl", "-mavx512vnni"], "avx2": _AVX2},
    "aarch64": {"neon_dot": ["-march=armv8.2-a+dotprod"], "neon": []},
}


def compile_all() -> list[Path]:
    """The libraries that could be built, beside the source."""
    named = shlex.split(os.environ.get("CC", ""))
    compiler = named or [next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")]
    machine = {"amd64": "x86_64", "arm64": "aarch64"}.get(platform.machine().lower(), platform.machine())

    common = FLAGS + (ON_WINDOWS if (platform.system(), machine) == ("Windows", "x86_64") else [])

    def build(name: str, flags: list[str]) -> Path | None:
        library = SOURCE.with_name(f"packed1_{name}.so")
        library.unlink(missing_ok=True)  # a running process may have the old one mapped
        try:
            subprocess.run(
                [*compiler, *common, *flags, "-shared", "-fPIC", str(SOURCE), "-o", str(library)], check=True
            )
        except (OSError, subprocess.CalledProcessError):
            return None
        return library

    builds = BUILDS.get(machine, {"plain": []})
    with ThreadPoolExecutor() as pool:
        return [library for library in pool.map(build, builds, builds.values()) if library]


class CompileKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if not compile_all():
            self.app.display_warning("No C compiler worked, so packed layers will run more slowly on the CPU.")
        elif version != "editable":
            build_data["artifacts"].append("packed1_*.so")
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{sysconfig.get_platform().replace('-', '_').replace('.', '_')}"
