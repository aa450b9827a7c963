"""Units and meters that the benchmarks share."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import AutoModelForCausalLM

from zssvd_pl.runtime.devices import HOST, compute_dtype

SEQ_LEN = 512


def add_text_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("calibration", help="the calibration text")
    parser.add_argument("--windows", type=int, default=64, help="calibration windows")
    parser.add_argument("--seq_len", type=int, default=SEQ_LEN)


def text_arguments(options: argparse.Namespace) -> list[str]:
    """The model and the text, for `zssvd fit`."""
    data = {"calibration": options.calibration, "calibration_windows": options.windows, "seq_len": options.seq_len}
    return [f"--model.name_or_path={options.model}", *(f"--data.{name}={value}" for name, value in data.items())]


@torch.no_grad()
def forward_pass(options: argparse.Namespace, clock: Callable[[], float] = time.perf_counter, timed: int = 3) -> float:
    """Seconds for plain transformers to compute the loss on the calibration windows, one at a time, in the machine's
    fastest dtype; scaled up from `timed` windows."""
    model = AutoModelForCausalLM.from_pretrained(options.model, dtype=compute_dtype(torch.bfloat16, HOST))
    first, *windows = torch.randint(model.config.vocab_size, (timed + 1, 1, options.seq_len))
    model(first, labels=first, use_cache=False)
    start = clock()
    for window in windows:
        model(window, labels=window, use_cache=False)
    return float((clock() - start) * options.windows / timed)


def working_seconds(results: dict[str, Any]) -> float:
    """Everything from reading the model to writing the export, but for evaluation."""
    return float(sum(seconds for phase, seconds in results["seconds"].items() if phase != "evaluation"))


class Measured(NamedTuple):
    results: dict[str, Any]
    resident: int
    anonymous: int


def measured_fit(run: Path, *arguments: str) -> Measured:
    """`zssvd fit` in a process of its own, with the peaks of its resident and anonymous memory. Needs Linux."""
    command = [sys.executable, "-m", "zssvd_pl", "fit", *arguments, f"--trainer.default_root_dir={run}"]
    peaks = {"VmHWM": 0, "RssAnon": 0}
    with subprocess.Popen([*command, "--trainer.accelerator=cpu"], stdout=sys.__stderr__) as process:
        while process.poll() is None:
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                name, _, value = line.partition(":")
                if name in peaks:
                    peaks[name] = max(peaks[name], 1024 * int(value.split()[0]))
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(process.returncode)
    return Measured(json.loads((run / "results.json").read_text()), peaks["VmHWM"], peaks["RssAnon"])
