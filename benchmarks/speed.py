"""Time, memory and inference speed at retention 0.6, all as ratios within this run. Prints medians and ranges."""

import argparse
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from statistics import median
from typing import Any

import zssvd_pl
from benchmarks.measuring import add_text_options, forward_pass, measured_fit, text_arguments, working_seconds
from benchmarks.models import add_model_option
from benchmarks.random_model import add_size_options, large_model, random_factors
from zssvd_pl.cli import main as zssvd
from zssvd_pl.evaluation.throughput import compare_speed
from zssvd_pl.model.folder import load_model
from zssvd_pl.runtime.quiet import quiet_libraries

Figures = dict[str, list[float]]


def time_compression(options: argparse.Namespace, common: list[str], folder: Path, figures: Figures) -> None:
    """`common` must name a statistics folder that is still empty."""
    unit = forward_pass(options)
    first = measured_fit(folder / "first", *common)
    more = measured_fit(folder / "more", f"--ckpt_path={folder}/first/checkpoints/last.ckpt", "--trainer.max_epochs=1")
    second = measured_fit(folder / "second", *common, "--model.retention=0.8")
    seconds = {
        "one-shot": working_seconds(first.results),
        "one iteration": more.results["seconds"]["correction"] + first.results["seconds"]["checkpoints"],
        "second retention": working_seconds(second.results),
    }
    print(first.results["seconds"], second.results["seconds"], sep="\n", file=sys.stderr)
    figures["forward pass, seconds"].append(unit)
    for name, value in seconds.items():
        figures[f"{name}, forward passes"].append(value / unit)
    figures["one-shot peak memory, GB"].append(first.resident / 1e9)


def time_inference(label: str, models: dict[str, Any], prompt: int, new: int, repeats: int, figures: Figures) -> None:
    for speeds in compare_speed(models, 1, prompt, new, repeats):
        for name in list(models)[1:]:
            for key, speed in speeds[name].items():
                if prompt > new or key.startswith("decode"):
                    figures[f"{label} {name} {key.split('_')[0]}, over dense"].append(speed / speeds["dense"][key])


def print_figures(figures: Figures) -> None:
    print("| figure | median | range |\n| --- | --- | --- |")
    for name, values in figures.items():
        print(f"| {name} | {median(values):.2f} | {min(values):.2f} to {max(values):.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_option(parser)
    add_text_options(parser)
    add_size_options(parser)
    parser.add_argument("--repeats", type=int, default=3, help="of the compression runs; 0 times only inference")
    parser.add_argument("--inference_repeats", type=int, default=5)
    options = parser.parse_args()
    figures: Figures = defaultdict(list)
    with quiet_libraries(), tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "runs")
        common = [*text_arguments(options), "--model.retention=0.6", "--data.held_back_windows=1"]
        common += ["--trainer.max_epochs=0", "--prompts=[]"]
        if options.repeats:
            common.append(f"--model.statistics_dir={folder}/statistics")
        for _ in range(options.repeats):
            shutil.rmtree(folder, ignore_errors=True)
            time_compression(options, common, folder, figures)
        storages = {"factored": zssvd_pl.Factored(), "pivoted": zssvd_pl.Pivoted()}
        models = {"dense": load_model(options.model)}
        for name, storage in storages.items():
            settings = [f"--model.storage={type(storage).__name__}", f"--trainer.default_root_dir={folder / name}"]
            zssvd(["fit", *common, *settings])
            models[name] = load_model(str(folder / name / "model"))
        time_inference("real", models, options.seq_len, 32, options.inference_repeats, figures)
        large = large_model(options)
        models = {"dense": large} | {name: random_factors(large, storage, 0.6) for name, storage in storages.items()}
        time_inference("random", models, 4, 8, options.inference_repeats, figures)
    print_figures(figures)


if __name__ == "__main__":
    main()
