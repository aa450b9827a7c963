"""Time, memory and inference speed at retention 0.6, all as ratios within this run. Prints medians and ranges."""

import argparse
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

import torch

import zssvd_pl
from benchmarks.measuring import SEQ_LEN, WINDOWS, forward_pass, measured_fit, working_seconds
from benchmarks.random_model import random_factors, random_llama
from benchmarks.smollm2 import fetch
from zssvd_pl.evaluation.throughput import compare_speed
from zssvd_pl.model.export import load_model
from zssvd_pl.runtime.quiet import quiet_libraries

Figures = dict[str, list[float]]


def time_compression(dense: Path, text: str, folder: Path, figures: Figures) -> None:
    """Leaves a factored and a pivoted model in `folder`."""
    common = [
        f"--model.name_or_path={dense}",
        f"--data.calibration={text}",
        f"--model.statistics_dir={folder}/statistics",
    ]
    common += [f"--data.seq_len={SEQ_LEN}", f"--data.calibration_windows={WINDOWS}", "--data.held_back_windows=1"]
    common += ["--model.retention=0.6", "--trainer.max_epochs=0"]
    units = {str(dtype)[6:]: forward_pass(dense, dtype) for dtype in (torch.bfloat16, torch.float32)}
    first = measured_fit(folder / "factored", *common)
    more = measured_fit(
        folder / "more", f"--ckpt_path={folder}/factored/checkpoints/last.ckpt", "--trainer.max_epochs=1"
    )
    second = measured_fit(folder / "second", *common, "--model.retention=0.8")
    measured_fit(folder / "pivoted", *common, "--model.storage=Pivoted")
    seconds = {
        "one-shot": working_seconds(first.results),
        "one iteration": more.results["seconds"]["correction"] + first.results["seconds"]["checkpoints"],
        "second retention": working_seconds(second.results),
    }
    print(first.results["seconds"], second.results["seconds"], sep="\n", file=sys.stderr)
    for dtype, unit in units.items():
        figures[f"{dtype} forward pass, seconds"].append(unit)
        for name, value in seconds.items():
            figures[f"{name}, {dtype} forward passes"].append(value / unit)
    figures["one-shot peak memory, GB"].append(first.resident / 1e9)


def time_inference(label: str, models: dict[str, Any], prompt: int, new: int, repeats: int, figures: Figures) -> None:
    for _ in range(repeats):
        speeds = compare_speed(models, 1, prompt, new, 1)
        for name in list(models)[1:]:
            for key, speed in speeds[name].items():
                if prompt == SEQ_LEN or key.startswith("decode"):
                    figures[f"{label} {name} {key.split('_')[0]}, over dense"].append(speed / speeds["dense"][key])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("calibration", help="the calibration text")
    parser.add_argument("--repeats", type=int, default=3, help="of the compression runs")
    parser.add_argument("--inference_repeats", type=int, default=5)
    options = parser.parse_args()
    figures: Figures = defaultdict(list)
    with quiet_libraries(), tempfile.TemporaryDirectory() as scratch:
        dense, folder = fetch(), Path(scratch, "runs")
        for _ in range(options.repeats):
            shutil.rmtree(folder, ignore_errors=True)
            time_compression(dense, options.calibration, folder, figures)
        small = {"dense": dense, "factored": folder / "factored/model", "pivoted": folder / "pivoted/model"}
        models = {name: load_model(str(path)) for name, path in small.items()}
        time_inference("135M", models, SEQ_LEN, 32, options.inference_repeats, figures)
        large = random_llama(width=2048, blocks=22, vocabulary=32000)
        storages = {"factored": zssvd_pl.Factored(), "pivoted": zssvd_pl.Pivoted()}
        models = {"dense": large} | {name: random_factors(large, storage, 0.6) for name, storage in storages.items()}
        time_inference("1B", models, 4, 8, options.inference_repeats, figures)
    print("| figure | median | range |\n| --- | --- | --- |")
    for name, values in figures.items():
        print(f"| {name} | {median(values):.2f} | {min(values):.2f} to {max(values):.2f} |")


if __name__ == "__main__":
    main()
