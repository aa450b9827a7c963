"""The model card of an export."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from zssvd_pl.choices import recipe_names
from zssvd_pl.compression.plan.method import CHOICES, SIZES
from zssvd_pl.report.figures import METRICS, score_cells
from zssvd_pl.runtime.sizes import format_size

_DATA = ("seq_len", "calibration_windows", "generated_share", "seed")
_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)  # a local folder is known by its last part alone


class Usage(NamedTuple):
    """The Python that loads a folder, and a sentence on the `command` that serves it."""

    loading: str
    serving: str
    command: str = "vllm serve FOLDER"
    library: str = "transformers"


def public_name(results: dict[str, Any]) -> str:
    return shown_name(str(results["settings"]["model"]["name_or_path"]))


def shown_name(name: str) -> str:
    """The source model's name in what people share, where a local path does not belong."""
    if cached := re.search(r"models--([^/\\]+)[/\\]snapshots", name):
        return cached[1].replace("--", "/")
    return Path(name).name if Path(name).is_absolute() else name


def is_hub_id(name: str) -> bool:
    return bool(_HUB_ID.fullmatch(name))


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """The first is its header."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def describe_sizes(sizes: dict[str, float]) -> str:
    source = sizes.get("quantized_source_bytes")
    return (
        f"Target matrices: {format_size(sizes['dense_matrix_bytes'])} -> {format_size(sizes['matrix_bytes'])} "
        f"(retention {sizes['retention']:.4f}, {sizes['bits_per_weight']:.2f} bits a weight). "
        f"Whole model: {format_size(sizes['dense_model_bytes'])} -> "
        f"{format_size(sizes['model_bytes'])} ({sizes['model_retention']:.4f})."
    ) + (
        f" The quantized source's files: {format_size(source)} ({sizes['model_bytes'] / source:.4f})." if source else ""
    )


def model_card(results: dict[str, Any], iteration: int, usage: Usage, licence: Mapping[str, Any], size: int) -> str:
    """`licence` has those keys of the source's own card, and `size` is the bytes of the tensors as they are written."""
    source, (loading, serving, command, library) = public_name(results), usage
    metadata = {"library_name": library, "pipeline_tag": "text-generation", "tags": ["zssvd"], **licence}
    if is_hub_id(source):
        metadata["base_model"] = source
        metadata |= {"base_model_relation": "quantized"} if all(one["bits"] for one in results["layers"]) else {}
    sizes = f"Whole model: {format_size(results['sizes']['dense_model_bytes'])} -> {format_size(size)}."
    scores = results["iterations"][iteration]
    rows = [["text", *METRICS.values(), "dense perplexity"]]
    rows += [[plain(name), *score_cells(scores, name), f"{dense:.5g}"] for name, dense in results["dense"].items()]
    names = recipe_names(results["settings"]["model"])
    return "\n\n".join(
        [
            f"---\n{yaml.safe_dump(metadata, sort_keys=False)}---",
            f"# {plain(source)}, compressed",
            f"A compressed version of {plain(source)}, whose licence applies. Made by zssvd_pl "
            f"{plain(results['versions']['zssvd_pl'])}, which builds on Zero Sum SVD (arXiv 2602.02848).",
            describe_sizes(results["sizes"]) if size == results["sizes"]["model_bytes"] else sizes,
            markdown_table(rows),
            "KL is the divergence from the source in nats per token, and top-1 how often both pick the same token. "
            "held_back is unused calibration text.",
            f"## Use\n\n```python\n{loading}\n```\n\n{serving}\n\n```\n{command}\n```",
            f"## Recipe\n\nIteration {iteration} of {' with '.join(f'`{name}`' for name in names) or 'this recipe'}:",
            textwrap.indent(yaml.safe_dump(_recipe(results["settings"]), sort_keys=False), "    ", lambda _: True),
        ]
    )


def _recipe(settings: dict[str, Any]) -> dict[str, Any]:
    """As a config file, without any source."""
    model = {
        key: settings["model"][key]
        for key in (*SIZES, *CHOICES, "include", "exclude", "format", "rotate")
        if settings["model"].get(key)
    }
    data = {key: settings["data"][key] for key in _DATA if key in settings["data"]}
    return {"model": model, "data": data, "trainer": {"max_epochs": settings["trainer"]["max_epochs"]}}


def plain(text: str) -> str:
    """Markdown that shows `text` as it is."""
    return re.sub(r"[^\w .,/-]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"&#{ord(match[0])};", text)
