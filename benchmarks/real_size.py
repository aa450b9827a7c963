"""`zssvd plan` beside the peaks of runs with the widths and the vocabulary of Llama 3 8B, on the simulated device.

The runs are dry: they allocate and copy everything, and leave out the arithmetic on large tensors.
"""

import argparse
import contextlib
import importlib
import io
import re
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from benchmarks.wide_model import VOCABULARY, save_blank
from zssvd_pl.cli import main as zssvd
from zssvd_pl.compression.plan.memory import PROCESS
from zssvd_pl.runtime.sizes import parse_size

ROWS = {"card": "peak memory per device", "RAM": "host, RAM", "disk": "disk, at most"}


def planned(arguments: list[str]) -> dict[str, int]:
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        mock.patch("zssvd_pl.cli.fit.estimate_seconds", lambda _: None),
    ):
        zssvd(["plan", *arguments])
    found = {name: re.findall(rf"{row} +([\d.]+ \w+)", printed.getvalue())[0] for name, row in ROWS.items()}
    return {name: parse_size(size, name) for name, size in found.items()}


@contextlib.contextmanager
def disk_watched(folder: Path, unnamed: Callable[[], int]) -> Iterator[list[int]]:
    """Its sizes, as long as the work lasts."""
    sizes, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            with contextlib.suppress(OSError):
                files = {(status := file.stat()).st_ino: status.st_size for file in folder.rglob("*.*")}
                sizes.append(sum(files.values()) + unnamed())

    (thread := threading.Thread(target=watch)).start()
    try:
        yield sizes
    finally:
        done.set()
        thread.join()


def measured(arguments: list[str], run: Path, large: int) -> dict[str, int]:
    """RAM is what came from the device. Nothing is read back from an export, as its numbers mean nothing."""
    usage: Any = importlib.import_module("tests.device.simulated").usage
    usage.reset()
    start, operations = usage.live, usage.operations
    with contextlib.ExitStack() as stack:
        stack.enter_context(importlib.import_module("tests.device.dry").dry_run(large))
        for exporter in ("gguf", "compressed_tensors"):
            stack.enter_context(mock.patch(f"zssvd_pl.export.{exporter}.exporter.require_faithful"))
        sizes = stack.enter_context(disk_watched(run, lambda: int(usage.spilled)))
        zssvd(["fit", *arguments, "--model.accept=unchecked"])
    found = {"card": usage.peak - start, "RAM": usage.host_peak + PROCESS, "disk": max(sizes)}
    return found | {"operations": usage.operations - operations}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", help="each RECIPE:BLOCKS:SIZE, such as gguf:2:0.9GB or vllm:4:4.25")
    parser.add_argument("--windows", type=int, default=16)
    parser.add_argument("--card", type=float, default=11, help="in GB")
    parser.add_argument("--shrink", type=int, default=1, help="divides every side, for a quick look")
    parser.add_argument("--also", action="append", default=[], help="an option for each run")
    options = parser.parse_args()
    importlib.import_module("tests.device.simulated").install()
    print(f"| run | {' | '.join(f'{name}, planned and measured' for name in ROWS)} | operations |\n{'| --- ' * 5}|")
    with tempfile.TemporaryDirectory() as scratch:
        (text := Path(scratch, "text.txt")).write_text(importlib.import_module("tests.tiny").TEXT * 9, encoding="utf-8")
        for recipe, blocks, size in (run.split(":") for run in options.runs):
            source, run, smaller = Path(scratch, blocks), Path(scratch, "run"), options.shrink**2
            if not source.exists():
                save_blank(source, int(blocks), VOCABULARY // options.shrink, options.shrink)
                importlib.import_module("tests.tiny").make_tokenizer().save_pretrained(source)
            arguments = [f"--config={recipe}", f"--model.name_or_path={source}", f"--data.calibration={text}"]
            arguments += [
                f"--model.{'target_bytes' if size.endswith('B') else 'bits_per_weight'}={size}",
                "--prompts=[]",
            ]
            arguments += [f"--model.device_memory={int(options.card * 1e9 / smaller)}", "--model.host_memory=16GB"]
            arguments += [f"--data.calibration_windows={options.windows}", f"--data.seq_len={2048 // options.shrink}"]
            arguments += [f"--trainer.default_root_dir={run}", f"--model.statistics_dir={run}/statistics"]
            arguments += ["--trainer.accelerator=simulated", "--trainer.strategy=simulated", *options.also]
            plan, peaks = planned(arguments), measured(arguments, run, 2**21 // options.shrink)
            cells = " | ".join(f"{plan[name] / 1e9:.3g}, {peaks[name] / 1e9:.3g} GB" for name in ROWS)
            print(f"| {recipe}, {blocks} blocks, {size} | {cells} | {peaks['operations']:,} |", flush=True)
            shutil.rmtree(run)


if __name__ == "__main__":
    main()
