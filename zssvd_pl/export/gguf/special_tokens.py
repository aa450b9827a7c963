"""The tokens that begin, end and stop a text, and the chat templates, as GGUF metadata."""

import re
from collections.abc import Callable
from typing import Any

from zssvd_pl.errors import Loss
from zssvd_pl.model.source.dense import SourceModel, stop_ids
from zssvd_pl.model.source.gguf.reader import STOP_KEYS

# llama.cpp stops at these by their spelling, so they need none of its few keys.
_KNOWN_STOPS = {
    "<|eot_id|>",
    "<|eom_id|>",
    "<|im_end|>",
    "<|end|>",
    "<|endoftext|>",
    "<|end_of_text|>",
    "<end_of_turn>",
}
_ROLES = {"bos": "bos", "eos": "eos", "unk": "unknown", "sep": "seperator", "pad": "padding", "mask": "mask"}  # sic


def special_tokens_of(
    source: SourceModel, model: Any, tokens: list[str], notice: Callable[[str], None]
) -> dict[str, Any]:
    """The keys after `tokenizer.ggml.`. Where the tokenizer names no token for a role, the config may."""
    tokenizer, config, ids = source.tokenizer, model.config.get_text_config(), {}
    for role, key in _ROLES.items():
        for holder in (config, model.config, tokenizer):
            if isinstance(number := getattr(holder, f"{role}_token_id", None), int) and 0 <= number < len(tokens):
                ids[key] = number
    before, after = _added_around_a_text(tokenizer)
    if len(before) > 1 or len(after) > 1:
        notice(
            Loss("The tokenizer puts several tokens around a text, and llama.cpp adds only the outermost.", "tokenizer")
        )
    if before and not ("bos" in ids and "bos_token" in str(chat_templates(source))):  # a chat keeps the template's
        ids["bos"] = before[0]
    stops = [stop for stop in stop_ids(model, tokenizer) if stop < len(tokens)]
    if after or stops:
        ids["eos"] = after[-1] if after else stops[0]
    unknown = [stop for stop in stops if stop != ids.get("eos") and tokens[stop] not in _KNOWN_STOPS]
    ids |= zip(STOP_KEYS[1:], unknown, strict=False)
    if lost := [tokens[stop] for stop in unknown[len(STOP_KEYS) - 1 :]]:
        notice(Loss(f"A GGUF file has no room for the stop tokens {', '.join(lost)}, so requests need them.", "stops"))
    found = {f"{key}_token_id": number for key, number in ids.items()}
    return found | {"add_bos_token": bool(before), "add_eos_token": bool(after)}


def _added_around_a_text(tokenizer: Any) -> tuple[list[int], list[int]]:
    bare, wrapped = tokenizer("a", add_special_tokens=False).input_ids, tokenizer("a").input_ids
    start = next(start for start in range(len(wrapped) + 1) if wrapped[start : start + len(bare)] == bare)
    return wrapped[:start], wrapped[start + len(bare) :]


def chat_templates(source: SourceModel) -> dict[str, str]:
    """By name, of which one may be `default`."""
    templates = source.tokenizer.chat_template
    if isinstance(templates, list):
        return {entry["name"]: entry["template"] for entry in templates}
    return templates if isinstance(templates, dict) else {"default": templates} if templates else {}


def template_metadata(templates: dict[str, str]) -> dict[str, Any]:
    others = {re.sub(r"[^A-Za-z0-9]", "_", name): text for name, text in templates.items() if name != "default"}
    found: dict[str, Any] = {f"tokenizer.chat_template.{name}": text for name, text in others.items()}
    found |= {"tokenizer.chat_templates": list(others)} if others else {}
    return found | ({"tokenizer.chat_template": templates["default"]} if "default" in templates else {})
