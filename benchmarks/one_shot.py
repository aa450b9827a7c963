"""One-shot compression as a whole process, with no statistics saved, in forward passes timed before and after it."""

import argparse
import json
import time
from pathlib import Path

import torch

from benchmarks.measuring import add_text_options, forward_pass, measured_fit, text_arguments
from benchmarks.models import add_model_option
from zssvd_pl.runtime.devices import HOST, compute_dtype
from zssvd_pl.runtime.quiet import quiet_libraries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_option(parser)
    add_text_options(parser)
    parser.add_argument("--output", type=Path, default=Path("runs/one-shot"))
    options = parser.parse_args()
    with quiet_libraries():
        arguments = [*text_arguments(options), "--model.retention=0.6", "--model.save_statistics=false"]
        arguments += ["--trainer.max_epochs=0", "--prompts=[]"]
        before, start = forward_pass(options), time.perf_counter()
        measured = measured_fit(options.output, *arguments)
        seconds = time.perf_counter() - start
        unit = (before + (after := forward_pass(options))) / 2
    phases = {name: round(spent / unit, 3) for name, spent in measured.results["seconds"].items()}
    figures = {
        "dtype": str(compute_dtype(torch.bfloat16, HOST)),
        "forward pass, seconds": [round(before), round(after)],
        "phases": phases,
    }
    print(json.dumps(figures | {"forward passes": round(seconds / unit, 2), "peak GB": measured.resident / 1e9}))


if __name__ == "__main__":
    main()
