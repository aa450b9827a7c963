"""The pages: a run's report, and the plot of `zssvd spectra`."""

import json
from collections.abc import Mapping, Sequence
from statistics import mean
from typing import Any

from zssvd_pl.compression.method import CHOICES
from zssvd_pl.report import charts
from zssvd_pl.report.card import public_name
from zssvd_pl.runtime.sizes import format_size


def run_report(results: dict[str, Any]) -> str:
    settings, sizes, dense = results["settings"]["model"], results["sizes"], results["dense"]
    exported, iterations = results["exported_iteration"], results["iterations"]
    curves = {name: [(row["iteration"], row["perplexity"][name]) for row in iterations] for name in dense}
    rows = [["dense", *(f"{value:.5g}" for value in dense.values())]]
    for row in iterations:
        remark = " (exported)" * (row["iteration"] == exported) + " (undone)" * row["undone"]
        rows.append([f"iteration {row['iteration']}{remark}", *(f"{row['perplexity'][name]:.5g}" for name in dense)])
    compared = [
        [f"iteration {row['iteration']}", name, f"{kl:.4g}", f"{row['top1'][name]:.1%}"]
        for row in iterations
        for name, kl in row.get("kl", {}).items()
    ]
    cells: dict[tuple[str, int], list[dict[str, Any]]] = {}  # the experts of a layer share one
    for layer in (layer for layer in results["layers"] if layer["block"] is not None):
        cells.setdefault((layer["projection"], layer["block"]), []).append(layer)
    ranks = {
        place: (mean(one["bytes"] / one["dense_bytes"] for one in own), _rank(own)) for place, own in cells.items()
    }
    widths = {
        place: mean(one["bits"] for one in own) for place, own in cells.items() if all(one["bits"] for one in own)
    }
    bits = {place: (width / 8, f"{width:.2g}") for place, width in widths.items()}
    routed = {
        (name, expert): (count / max(1, *counts), f"{count / 1000:.0f}k" if count >= 9500 else str(count))
        for name, counts in results.get("expert_tokens", {}).items()
        for expert, count in enumerate(counts)
    }
    tables = [f"{layer['name']}: {layer['bits']} bits." for layer in results["layers"] if layer["block"] is None]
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
        "Against the dense model": charts.table(["", "set", "KL, nats", "same likeliest token"], compared),
        "Ranks": charts.paragraph(
            "One column for each block. Darker matrices keep more of their storage; experts show their mean."
        )
        + charts.heat_map(ranks),
        "Bits": charts.heat_map(bits) + "".join(map(charts.paragraph, tables)) if bits else "",
        "Tokens per expert": charts.heat_map(routed) if routed else "",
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
    return charts.page(f"Compression of {public_name(results)}", sections)


def _rank(layers: Sequence[dict[str, Any]]) -> str:
    if not any(layer["rank"] for layer in layers):
        return "full"
    return f"{mean(layer['rank'] or min(layer['shape']) for layer in layers):.0f}"


def spectra_page(blocks: Mapping[str, Sequence[dict[str, Any]]], energy: float) -> str:
    sections = {}
    for block, rows in blocks.items():
        bars = {}
        for row in rows:
            name = row["name"].rpartition(".")[2] if len(rows) <= 8 else row["name"].removeprefix(f"{block}.")
            name += "'" * (f"{name} weight" in bars)
            bars[f"{name} weight"] = (row["weight"], str(row["weight"]))
            bars[f"{name} gradient"] = (row["gradient"], f"{row['gradient']} ({row['ratio']:.2f})")
        sections[block] = charts.bars(bars)
    return charts.page(f"Components that hold {energy:.0%} of the energy", sections)
