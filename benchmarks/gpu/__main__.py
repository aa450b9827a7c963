"""Tests and timings on a GPU, at the widths of Llama 3 8B. It needs no network, and makes its own models and text.

Each job is a process of its own, so one that fails stops no other. A part ends within its time, and all that its jobs
print goes to the screen and to OUTPUT/PART.txt as it comes.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from threading import Timer
from typing import NamedTuple, TextIO

ROOT = Path(__file__).parents[2]
_ALONE = "cached_memory_is_free"  # it takes the whole card


class Job(NamedTuple):
    name: str
    arguments: list[str]


Stage = list[Job]  # those that run at the same time
Part = Callable[[bool, str], list[Stage]]  # for whether it is small, and a scratch folder


def _tests(small: bool, _: str) -> list[Stage]:
    """Without a GPU, a few of each on the simulated device and on the CPU."""
    shards = 1 if small else max(1, (os.cpu_count() or 2) // 2)
    pytest = ["-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    pytest += ["--device=simulated", "-k", "operator"] if small else ["--device=cuda"]
    cases = ["-m", "tests.device.gpu_cases", "--device", "cpu" if small else "cuda"]
    listed = subprocess.run([sys.executable, *cases, "--list"], cwd=ROOT, capture_output=True, text=True).stdout.split()
    names = [name for name in listed if not small or name == "odd_inputs"] or ["--list"]  # to show why
    jobs = [Job(f"tests {n + 1} of {shards}", [*pytest, f"--shard={n}/{shards}"]) for n in range(shards)]
    jobs += [Job(name, [*cases, name]) for name in names if name != _ALONE]
    return [jobs, [Job(_ALONE, [*cases, _ALONE])]]


def _each(module: str, *names: str) -> Part:
    """One after the other, as they are timed."""
    return lambda small, scratch: [
        [Job(name, ["-m", f"benchmarks.gpu.{module}", name, scratch, *(["--small"] if small else [])])]
        for name in names
    ]


PARTS: dict[str, Part] = {
    "tests": _tests,
    "products": _each("products", "layouts"),
    "generate": _each("products", "generate", "compiled"),
    "tiles": _each("products", "tiles"),
    "writing": _each("writing", "24GB"),
    "recipes": _each("recipes", "vllm", "peer", "Q4_K", "IQ2_S", "trellis", "exl3", "zssvd"),
    "other-recipes": _each("recipes", "gguf", "mixed", "mlx", "nvfp4", "fp8", "best", "pruned"),
}


def _run(job: Job, deadline: float, record: TextIO) -> bool:
    def say(line: str) -> None:
        for file in (record, sys.stdout):
            print(f"[{job.name}] {line}", file=file, flush=True)

    def stop() -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)

    if (left := deadline - time.monotonic()) <= 0:
        say("not started, as the part's time is up")
        return False
    environment = os.environ | {"HF_HUB_OFFLINE": "1", "PYTHONUNBUFFERED": "1", "TQDM_DISABLE": "1"}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "errors": "replace"}
    command = [sys.executable, *job.arguments]
    with subprocess.Popen(command, cwd=ROOT, env=environment, start_new_session=True, **output) as process:  # type: ignore[call-overload]
        (timer := Timer(left, stop)).start()
        for line in process.stdout:
            say(line.rstrip())
        timer.cancel()
    if process.returncode:
        say("cut off" if time.monotonic() >= deadline else f"failed with status {process.returncode}")
    return not process.returncode


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try it on a machine without a GPU")
    parser.add_argument("--output", type=Path, default=Path("runs/gpu"))
    parser.add_argument("--seconds", type=float, default=470, help="for each part")
    options, failed = parser.parse_args(), []
    if unknown := set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {min(unknown)}; there are {', '.join(PARTS)}")
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        for part in options.parts or PARTS:
            deadline = time.monotonic() + options.seconds
            with open(options.output / f"{part}.txt", "w", encoding="utf-8") as record:
                for stage in PARTS[part](options.small, scratch):
                    with ThreadPoolExecutor(os.cpu_count()) as pool:
                        ends = list(pool.map(partial(_run, deadline=deadline, record=record), stage))
                    failed += [job.name for job, ended in zip(stage, ends, strict=True) if not ended]
    sys.exit(f"Failed or cut off: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
