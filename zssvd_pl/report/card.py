"""The model card of an export."""

import re
from pathlib import Path
from typing import Any

from zssvd_pl.compression.method import CHOICES
from zssvd_pl.runtime.sizes import format_size

_STOCK = {
    "dense": "The weights are unpacked and multiplied out, so this is a stock checkpoint that saves no space or time.",
    "compressed-tensors": "The linear layers are 4-bit, pack-quantized; loading needs the compressed-tensors library.",
}


def public_name(results: dict[str, Any]) -> str:
    """The source model's name in what people share, where a local path does not belong."""
    name = str(results["settings"]["model"]["name_or_path"])
    return Path(name).name if Path(name).is_absolute() else name


def describe_sizes(sizes: dict[str, float]) -> str:
    source = sizes.get("quantized_source_bytes")
    return (
        f"Target matrices: {format_size(sizes['dense_target_bytes'])} -> {format_size(sizes['target_bytes'])} "
        f"(retention {sizes['retention']:.4f}, {sizes['bits_per_weight']:.2f} bits a weight). "
        f"Whole model: {format_size(sizes['dense_model_bytes'])} -> "
        f"{format_size(sizes['model_bytes'])} ({sizes['model_retention']:.4f})."
    ) + (
        f" The quantized source's files: {format_size(source)} ({sizes['model_bytes'] / source:.4f})." if source else ""
    )


def model_card(results: dict[str, Any], iteration: int, form: str) -> str:
    settings = results["settings"]["model"]
    name = _plain(public_name(results))
    scores = results["iterations"][iteration]["perplexity"]
    rows = "".join(f"| {_plain(key)} | {results['dense'][key]:.5g} | {value:.5g} |\n" for key, value in scores.items())
    if form in _STOCK:
        size = _STOCK[form]
        loading = "model = AutoModelForCausalLM.from_pretrained(FOLDER)"
    else:
        size = describe_sizes(results["sizes"])
        loading = (
            "model = zssvd_pl.load(FOLDER)  # runs no code from the folder\n"
            "model = AutoModelForCausalLM.from_pretrained(FOLDER, trust_remote_code=True)  # needs no zssvd_pl\n"
            "# Any other way fails with a size mismatch."
        )
    return (
        "---\nlibrary_name: transformers\npipeline_tag: text-generation\ntags: [zssvd, low-rank]\n---\n\n"
        f"# {name}, compressed\n\n"
        f"A compressed version of {name}, whose licence applies. Made by zssvd_pl, which builds on Zero Sum SVD "
        f"(arXiv 2602.02848), with {', '.join(_plain(settings[key]['class_path']) for key in CHOICES)}; "
        f"iteration {iteration}.\n\n{size}\n\n"
        f"| perplexity on | dense | this model |\n| --- | --- | --- |\n{rows}\n```python\n{loading}\n```\n"
    )


def _plain(text: str) -> str:
    """Markdown that shows `text` as it is."""
    return re.sub(r"[^\w .,-]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"&#{ord(match[0])};", text)
