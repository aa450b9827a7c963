"""Units and meters that the benchmarks share."""

import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import AutoModelForCausalLM

WINDOWS, SEQ_LEN = 64, 512


@torch.no_grad()
def forward_pass(dense: Path, dtype: torch.dtype, timed: int = 3) -> float:
    """Seconds for plain transformers to compute the loss on 64 windows, one at a time; scaled up from `timed`."""
    model = AutoModelForCausalLM.from_pretrained(dense, dtype=dtype)
    first, *windows = torch.randint(model.config.vocab_size, (timed + 1, 1, SEQ_LEN))
    model(first, labels=first, use_cache=False)
    start = time.perf_counter()
    for window in windows:
        model(window, labels=window, use_cache=False)
    return (time.perf_counter() - start) * WINDOWS / timed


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
    with subprocess.Popen([*command, "--trainer.accelerator=cpu"], stdout=sys.stderr) as process:
        while process.poll() is None:
            for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
                name, _, value = line.partition(":")
                if name in peaks:
                    peaks[name] = max(peaks[name], 1024 * int(value.split()[0]))
            time.sleep(0.05)
    if process.returncode:
        raise SystemExit(process.returncode)
    return Measured(json.loads((run / "results.json").read_text()), peaks["VmHWM"], peaks["RssAnon"])
