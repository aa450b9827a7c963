"""Keeps results.json and report.html up to date."""

import json
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.checkpoint import FORMAT_VERSION
from zssvd_pl.compression.method import CHOICES
from zssvd_pl.evaluation import charts
from zssvd_pl.runtime.files import write_text
from zssvd_pl.runtime.workspace import format_size


class Report(Callback):
    """Writes at the start of each epoch, when the iteration before it has its checkpoint, and at the end."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            results, folder = {"format_version": FORMAT_VERSION, **pl_module.results}, Path(trainer.default_root_dir)
            write_text(folder / "results.json", json.dumps(results, indent=1) + "\n")
            write_text(folder / "report.html", render(results))

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_train_epoch_start(trainer, pl_module)
        trainer.strategy.barrier()  # no rank returns before the files are there


def render(results: dict[str, Any]) -> str:
    settings, sizes, dense = results["settings"]["model"], results["sizes"], results["dense"]
    exported, iterations = results["exported_iteration"], results["iterations"]
    curves = {name: [(row["iteration"], row["perplexity"][name]) for row in iterations] for name in dense}
    rows = [["dense", *(f"{value:.5g}" for value in dense.values())]]
    for row in iterations:
        remark = " (exported)" * (row["iteration"] == exported) + " (undone)" * row["undone"]
        rows.append([f"iteration {row['iteration']}{remark}", *(f"{row['perplexity'][name]:.5g}" for name in dense)])
    cells = {
        (layer["projection"], layer["block"]): (layer["bytes"] / layer["dense_bytes"], str(layer["rank"] or "full"))
        for layer in results["layers"]
    }
    size_bars = {
        "targets, dense": sizes["dense_target_bytes"],
        "targets, compressed": sizes["target_bytes"],
        "whole model, dense": sizes["dense_model_bytes"],
        "whole model, compressed": sizes["model_bytes"],
    }
    sections = {
        "Size": charts.paragraph(
            f"The target matrices keep {sizes['retention']:.1%} of their storage, "
            f"and the whole model {sizes['model_retention']:.1%}."
        )
        + charts.bars({name: (size, format_size(size)) for name, size in size_bars.items()}),
        "Notices": "".join(map(charts.paragraph, results["notices"])),
        "Perplexity": charts.paragraph("Dashed lines are the dense model. held_back is unused calibration text.")
        + charts.lines(curves, "iteration", "perplexity", dense, log=True)
        + charts.table(["", *dense], rows),
        "Ranks": charts.paragraph("One column for each block. Darker matrices keep more of their storage.")
        + charts.heat_map(cells),
        "Predicted loss": charts.lines(
            {"running sum of predicted changes": results["predicted_loss"]}, "components removed", "nats per token"
        ),
        "Time": charts.bars({name: (seconds, f"{seconds:.1f} s") for name, seconds in results["seconds"].items()}),
        "Method": charts.table(
            ["choice", "class", "settings"],
            [[key, settings[key]["class_path"], json.dumps(settings[key]["init_args"])] for key in CHOICES],
        )
        + charts.paragraph(", ".join(f"{name} {version}" for name, version in results["versions"].items())),
    }
    return charts.page(f"Compression of {settings['name_or_path']}", sections)
