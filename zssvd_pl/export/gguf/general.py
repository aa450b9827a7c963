"""What a GGUF file says of a model beyond how it computes: its name, its card and how to sample from it."""

import math
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import gguf

from zssvd_pl.errors import Loss
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.gguf.reader import SAMPLING
from zssvd_pl.report.card import shown_name

_SOURCES = ("base_model", "base_models", "base_model_sources", "datasets", "dataset", "dataset_sources", "model_name")
_PUBLIC = re.compile(r"https://\S+|\w[\w .-]*(/\w[\w.-]*)?")
_PHI_3 = re.compile(r"(phi)-?(3)", re.IGNORECASE)
_PHI_3_TOKENS = {"<s>", "</s>", "<unk>", "<|endoftext|>"}  # under such a name, llama.cpp fails without them


def general_metadata(source: SourceModel, model: Any, shapes: dict[str, tuple[int, ...]]) -> dict[str, gguf.GGUFValue]:
    """By the converter's own heuristics, given the shapes of the file's tensors."""
    total, name = sum(map(math.prod, shapes.values())), shown_name(source.name).encode(errors="replace").decode()
    card = {key: _as_text(value) for key, value in source.reader.card().items()}
    card = {key: value for key, value in card.items() if value and not (key in _SOURCES and _has_a_path(value))}
    stated = source.reader.json("config.json").get("_name_or_path")
    settings = {"_name_or_path": stated} if isinstance(stated, str) and not _has_a_path(stated) else {}
    found = gguf.Metadata.apply_metadata_heuristic(gguf.Metadata(), card, settings, Path(name), total)
    for field, value in vars(found).items():
        if isinstance(value, list) and field not in ("tags", "languages", "base_models", "datasets"):
            setattr(found, field, ",".join(value))
    found.name = found.name or Path(name).name or "model"
    routed = [shape for name, shape in shapes.items() if "_exps." in name]
    in_experts, experts = sum(map(math.prod, routed)), routed[0][0] if routed else 0
    found.size_label = found.size_label or gguf.size_label(
        total, total - in_experts, in_experts // max(1, experts), experts
    )
    defaults = model.generation_config.to_diff_dict() if getattr(model, "generation_config", None) else {}
    for key, attribute in SAMPLING.items():
        if (value := defaults.get(attribute)) is not None:
            setattr(found, f"sampling_{key}", int(value) if key == "top_k" else float(value))
    writer = gguf.GGUFWriter(None, "")
    writer.add_type("model")
    found.set_gguf_meta_model(writer)
    return {key: entry for key, entry in writer.kv_data[0].items() if key != "general.architecture"}


def _has_a_path(names: str | list[str]) -> bool:
    """As a card or a config has where the model was trained from local files."""
    return not all(_PUBLIC.fullmatch(name) for name in ([names] if isinstance(names, str) else names))


def _as_text(value: Any) -> Any:
    """A card may hold anything, and the file only texts and lists of them."""
    if isinstance(value, list):
        texts = [
            item for item in value if isinstance(item, str) and item and ":adapter:" not in item
        ]  # PEFT's tag has a path
        return texts[0] if len(texts) == 1 else texts
    return value if isinstance(value, str) else None


def name_for(name: str, tokenizer: Any, tokens: Collection[str], notice: Callable[[str], None]) -> str:
    """llama.cpp drops the spaces after special tokens exactly if the model's name holds Phi-3."""
    if not any(token.rstrip for token in tokenizer.added_tokens_decoder.values()):
        return _PHI_3.sub(r"\1 \2", name)
    if not _PHI_3_TOKENS.issubset(tokens):
        notice(Loss("llama.cpp keeps the spaces after special tokens, which this tokenizer drops.", "tokenizer"))
        return _PHI_3.sub(r"\1 \2", name)
    return name if _PHI_3.search(name) else f"{name} (Phi-3 tokenizer)"
