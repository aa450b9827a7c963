"""Scores as the terminal, the pages and the model card all print them."""

from collections.abc import Mapping, Sequence
from typing import Any

from zssvd_pl.runtime.sizes import format_size

METRICS = {"kl": "KL", "top1": "top-1", "perplexity": "perplexity"}
_FORMATS = {"kl": ".4g", "top1": ".1%", "perplexity": ".5g"}


def score_cells(scores: Mapping[str, Any], name: str) -> list[str]:
    """One set's, in the order of `METRICS`."""
    return [format(scores[metric][name], _FORMATS[metric]) if metric in scores else "" for metric in METRICS]


def sweep_table(sweep: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    rows = []
    for name, perplexity in sweep["dense"].items():
        for point in sweep["points"]:
            sizes = [point["size"], f"{point['bits_per_weight']:.2f}", format_size(point["model_bytes"])]
            state = f"iteration {point['iteration']}" if point["iteration"] else "uncorrected"
            rows.append([name, *sizes, *score_cells(point, name), state])
        rows.append([name, "dense", "", format_size(sweep["dense_model_bytes"]), "", "", f"{perplexity:.5g}", ""])
    return ["set", "size", "bits", "model", *METRICS.values(), ""], rows


def aligned_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """For a terminal."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = ("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in (header, *rows))
    return "\n".join(line.rstrip() for line in lines)


def describe_sizes(sizes: Mapping[str, float]) -> str:
    source = sizes.get("quantized_source_bytes")
    return (
        f"Target matrices: {format_size(sizes['dense_matrix_bytes'])} -> {format_size(sizes['matrix_bytes'])} "
        f"(retention {sizes['retention']:.4f}, {sizes['bits_per_weight']:.2f} bits a weight). "
        f"Whole model: {format_size(sizes['dense_model_bytes'])} -> "
        f"{format_size(sizes['model_bytes'])} ({sizes['model_retention']:.4f})."
    ) + (
        f" The quantized source's files: {format_size(source)} ({sizes['model_bytes'] / source:.4f})." if source else ""
    )
