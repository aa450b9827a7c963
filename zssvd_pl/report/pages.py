"""The pages: a run's report, and the plots of `zssvd compare`, `zssvd sweep` and `zssvd spectra`."""

import json
from collections.abc import Mapping, Sequence
from statistics import mean
from typing import Any

from zssvd_pl.compression.plan.method import CHOICES
from zssvd_pl.report import charts
from zssvd_pl.report.card import public_name
from zssvd_pl.report.figures import METRICS, score_cells, sweep_table
from zssvd_pl.report.markup import heat_map, page, paragraph, table
from zssvd_pl.runtime.sizes import format_size

_READING = (
    "KL is the divergence from the dense model, in nats per token, and top-1 how often both pick the same token. "
    "Dashed lines are the dense model. held_back is unused calibration text, and held_back_own such of the "
    "model's own."
)
_DARKER = "One column for each block. Darker matrices have more bits."
_FOR_A_QUANTIZER = {"decomposition": "pricing", "truncation": "rounding"}


def run_report(results: dict[str, Any]) -> str:
    settings = results["settings"]["model"]
    choices = [[key, settings[key]["class_path"], json.dumps(settings[key]["init_args"])] for key in CHOICES]
    summed = (
        "matrices, cheapest first" if settings["selection"]["class_path"] == "RankAndBits" else "components removed"
    )
    factored = any(layer["rank"] for layer in results["layers"]) or not any(
        layer["bits"] for layer in results["layers"]
    )
    running_sum = {"running sum": results["predicted_loss"]}
    sections = {
        "Size": _sizes(results["sizes"], factored),
        "Notices": "".join(map(paragraph, results["notices"])),
        "Quality": _quality(results),
        "Answers": _answers(results.get("answers", [])),
        "Search for the size": _search(results.get("search", {})),
        **_maps(results, factored),
        "Predicted loss": charts.lines(running_sum, summed, "nats per token")
        if factored and len(results["predicted_loss"]) > 1
        else "",
        "Time": _times(results["seconds"], {} if factored else _FOR_A_QUANTIZER),
        "Method": table(["choice", "class", "settings"], choices, prose=True)
        + paragraph(", ".join(f"{name} {version}" for name, version in results["versions"].items())),
    }
    return page(f"Compression of {public_name(results)}", sections)


def sweep_page(sweep: dict[str, Any]) -> str:
    """It leaves out the commands, which hold local paths."""
    points = sweep["points"]
    scale, unit = (1e9, "GB") if points[-1]["model_bytes"] >= 1e9 else (1e6, "MB")
    curves = _curves([(point["model_bytes"] / scale, point) for point in points], f"model, {unit}", sweep["dense"])
    body = paragraph(f"{_READING} The dense model takes {format_size(sweep['dense_model_bytes'])}.") + curves
    return page(f"Sizes of {sweep['model']}", {"Quality against size": body + table(*sweep_table(sweep))})


def spectra_page(blocks: Mapping[str, Sequence[dict[str, Any]]], energy: float) -> str:
    sections = {}
    for block, rows in blocks.items():
        bars = {}
        for row in rows:
            name = row["name"].rpartition(".")[2] if len(rows) <= 8 else row["name"].removeprefix(f"{block}.")
            name += "'" if f"{name} weight" in bars else ""
            bars[f"{name} weight"] = (row["weight"], str(row["weight"]))
            bars[f"{name} gradient"] = (row["gradient"], f"{row['gradient']} ({row['ratio']:.2f})")
        sections[block] = charts.bars(bars)
    return page(f"Components that hold {energy:.0%} of the energy", sections)


def _sizes(sizes: Mapping[str, float], factored: bool) -> str:
    bars = {
        "targets, dense": sizes["dense_matrix_bytes"],
        "targets": sizes["matrix_bytes"],
        "whole model, dense": sizes["dense_model_bytes"],
        "whole model": sizes["model_bytes"],
    }
    kept = (
        f"keep {sizes['retention']:.1%} of their storage"
        if factored
        else f"take {sizes['bits_per_weight']:.2f} bits a weight"
    )
    return paragraph(
        f"The target matrices {kept}, and the whole model {'' if factored else 'keeps '}{sizes['model_retention']:.1%}."
    ) + charts.bars({name: (size, format_size(size)) for name, size in bars.items()})


def _quality(results: dict[str, Any]) -> str:
    dense, iterations, rows = results["dense"], results["iterations"], []
    for name, perplexity in dense.items():
        rows.append([name, "dense", "", "", f"{perplexity:.5g}"])
        for row in iterations:
            remark = " (exported)" if row["iteration"] == results["exported_iteration"] else ""
            remark += " (undone)" if row["undone"] else ""
            rows.append(["", f"{row['iteration']}{remark}", *score_cells(row, name)])
    changed = any(row["perplexity"] != iterations[0]["perplexity"] for row in iterations)
    curves = _curves([(row["iteration"], row) for row in iterations], "iteration", dense) if changed else ""
    return paragraph(_READING) + curves + table(["set", "iteration", *METRICS.values()], rows)


def _curves(rows: Sequence[tuple[float, Mapping[str, Any]]], x_label: str, dense: Mapping[str, float]) -> str:
    """A chart for each metric, with a line for each set. Iterations from a version 1 checkpoint have no KL."""
    drawn = []
    for metric, label in METRICS.items():
        scale, unit = (100, ", %") if metric == "top1" else (1, "")
        series = {name: [(x, scale * row[metric][name]) for x, row in rows if metric in row] for name in dense}
        if all(series.values()):
            levels = dense if metric == "perplexity" else None
            drawn.append(charts.lines(series, x_label, label + unit, levels, log=metric != "top1"))
    return "".join(drawn)


def _answers(answers: Sequence[Mapping[str, str]]) -> str:
    return "".join(
        paragraph(answer["prompt"]) + table(["dense", "compressed"], [[answer["dense"], answer["model"]]], prose=True)
        for answer in answers
        if "model" in answer
    )


def _times(seconds: Mapping[str, float], renamed: Mapping[str, str]) -> str:
    return charts.bars({renamed.get(phase, phase): (spent, f"{spent:.1f} s") for phase, spent in seconds.items()})


def _search(search: Mapping[str, Any]) -> str:
    rows = [[format_size(size), f"{kl:.4g}"] for size, kl in sorted(search.get("tried", []))]
    return table(["whole model", "held-out KL, uncorrected"], rows) if rows else ""


def _maps(results: dict[str, Any], factored: bool) -> dict[str, str]:
    cells: dict[tuple[str, int], list[dict[str, Any]]] = {}  # the experts of a layer share one
    for layer in (layer for layer in results["layers"] if layer["block"] is not None):
        cells.setdefault((layer["projection"], layer["block"]), []).append(layer)
    ranks = {
        place: (mean(one["bytes"] / one["dense_bytes"] for one in members), _rank(members))
        for place, members in cells.items()
    }
    widths = {
        place: mean(one["bits"] for one in members)
        for place, members in cells.items()
        if all(one["bits"] for one in members)
    }
    bits = {place: (width / 8, cells[place][0].get("type") or f"{width:.3g}") for place, width in widths.items()}
    typed = any(layer.get("type") for layer in results["layers"])
    routed = {
        (name, expert): (count / max(1, *counts), f"{count / 1000:.0f}k" if count >= 9500 else str(count))
        for name, counts in results.get("expert_tokens", {}).items()
        for expert, count in enumerate(counts)
    }
    embeddings = [
        f"{layer['name']}: {layer.get('type') or str(layer['bits']) + ' bits'}."
        for layer in results["layers"]
        if layer["block"] is None and layer["bits"]
    ]
    reading = "One column for each block. Darker matrices keep more of their storage; experts show their mean."
    if any(layer.get("width") is not None for layer in results["layers"]):
        reading += " A w marks the rows or columns that a pruned matrix keeps."
    return {
        "Ranks": paragraph(reading) + heat_map(ranks) if factored else "",
        "Types" if typed else "Bits": paragraph(_DARKER) + heat_map(bits) + "".join(map(paragraph, embeddings))
        if bits
        else "",
        "Expected loss" if factored else "Where the KL comes from": _losses(results.get("expected_loss", {}), cells),
        "Tokens per expert": heat_map(routed) if routed else "",
    }


def _losses(losses: Mapping[str, float], cells: Mapping[tuple[str, int], Sequence[dict[str, Any]]]) -> str:
    if not (total := sum(losses.values())):
        return ""
    shares = {place: sum(losses.get(one["name"], 0) for one in members) / total for place, members in cells.items()}
    shaded = {place: (share / (max(shares.values()) or 1), f"{100 * share:.1f}") for place, share in shares.items()}
    reading = "Each matrix's percentage of what the Hessians say is lost, before any correction."
    kinds = {kind: sum(share for (which, _), share in shares.items() if which == kind) for kind, _ in shares}
    if (rest := 1 - sum(shares.values())) > 1e-6:
        reading += f" The embeddings and the head have the other {rest:.1%}."
        kinds["embeddings and head"] = rest
    return (
        paragraph(reading)
        + charts.bars({kind: (share, f"{share:.0%}") for kind, share in kinds.items()})
        + heat_map(shaded)
    )


def _rank(layers: Sequence[dict[str, Any]]) -> str:
    if any(layer.get("width") is not None and layer["bytes"] < layer["dense_bytes"] for layer in layers):
        return f"w{mean(layer['shape'][0] if layer['width'] is None else layer['width'] for layer in layers):.0f}"
    if not any(layer["rank"] for layer in layers):
        return "full"
    return f"{mean(layer['rank'] or min(layer['shape']) for layer in layers):.0f}"
