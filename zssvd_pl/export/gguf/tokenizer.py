"""A tokenizer as GGUF metadata.

llama.cpp has its rules for splitting text compiled in, and a wrong one splits differently without a word. So a rule is
named only if the tokenizer's own steps are exactly those that it stands for.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from gguf import TokenType

from zssvd_pl.data.windows import opening
from zssvd_pl.errors import require

_CONTRACTIONS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)"
_NO_LETTER, _SPACES = r"[^\r\n\p{L}\p{N}]?", r"\s*[\r\n]+|\s+(?!\S)|\s+"
_UPPER, _LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"


def _by_words(digits: str) -> str:
    return rf"{_CONTRACTIONS}|{_NO_LETTER}\p{{L}}+|{digits}| ?[^\s\p{{L}}\p{{N}}]+[\r\n]*|{_SPACES}"


def _by_case(ending: str, digits: str) -> str:
    words = f"{_NO_LETTER}{_UPPER}*{_LOWER}+{ending}|{_NO_LETTER}{_UPPER}+{_LOWER}*{ending}"
    return rf"{words}|{digits}| ?[^\s\p{{L}}\p{{N}}]+[\r\n/]*|{_SPACES}"


RULES = {  # llama.cpp's name: the steps, and whether a word of the vocabulary is taken whole, without its merges
    "gpt-2": (["gpt-2"], False),
    "smollm": (["each digit", "gpt-2"], False),
    "llama-bpe": ([_by_words(r"\p{N}{1,3}")], True),
    "dbrx": ([_by_words(r"\p{N}{1,3}")], False),
    "qwen2": ([_by_words(r"\p{N}")], False),
    "tekken": ([_by_case("", r"\p{N}")], True),
    "gpt-4o": ([_by_case(f"{_CONTRACTIONS}?", r"\p{N}{1,3}")], False),
}
_SPACE = "\u2581"
_NO_MERGES = [(_SPACE, _SPACE)]  # the list must not be empty, and no byte is spelt with this letter
_NEVER_MERGED = -1e9
_REFUSAL = (
    "llama.cpp has no rule that splits text as this tokenizer does, so the model would get other tokens. "
    "Give a GGUF file of this model as the source, whose tokenizer is then kept, or use --config mixed."
)


def tokenizer_metadata(tokenizer: Any, rows: int, ends: list[int]) -> dict[str, Any]:
    """For a model with so many `rows` of embeddings, which stops at any of the tokens `ends`."""
    require(hasattr(tokenizer, "backend_tokenizer"), _REFUSAL)
    whole = json.loads(tokenizer.backend_tokenizer.to_str())
    model, steps = whole["model"], [*_steps(whole["normalizer"]), *_steps(whole["pre_tokenizer"])]
    require(
        model["type"] == "BPE" and not (model["continuing_subword_prefix"] or model["end_of_word_suffix"]), _REFUSAL
    )
    merges = [pair.split(" ") if isinstance(pair, str) else pair for pair in model["merges"]]
    tokens, types = _vocabulary(whole, rows)
    own: dict[str, Any]
    if any(step["type"] == "ByteLevel" for step in steps):
        own = {
            "model": "gpt2",
            "pre": _rule(steps, model["ignore_merges"]),
            "merges": [" ".join(pair) for pair in merges or _NO_MERGES],
        }
    else:
        require(model["byte_fallback"] and all(map(_is_sentencepiece, steps)), _REFUSAL)
        ranks = {"".join(pair): rank for rank, pair in reversed(list(enumerate(merges)))}
        scores = [float(-ranks[token]) if token in ranks else _NEVER_MERGED for token in tokens]
        prefixed = any(step["type"] == "Prepend" or step.get("prepend_scheme", "never") != "never" for step in steps)
        own = {"model": "llama", "pre": "default", "scores": scores, "add_space_prefix": prefixed}
    first, *others = dict.fromkeys([tokenizer.eos_token_id, *ends])
    special = {"bos": tokenizer.bos_token_id, "eos": first, "unknown": tokenizer.unk_token_id}
    special |= {"padding": tokenizer.pad_token_id, **dict(zip(("eot", "eom"), others, strict=False))}
    own |= {f"{name}_token_id": number for name, number in special.items() if number is not None and number < rows}
    own |= {"tokens": tokens, "token_type": types, "add_bos_token": bool(opening(tokenizer))}
    own |= {"add_eos_token": tokenizer("a").input_ids[-1] == tokenizer.eos_token_id}
    return {f"tokenizer.ggml.{key}": value for key, value in own.items()} | _templates(tokenizer.chat_template)


def _steps(step: dict[str, Any] | None) -> Iterator[dict[str, Any]]:
    if step and step["type"] == "Sequence":
        for inner in step.get("normalizers") or step.get("pretokenizers") or ():
            yield from _steps(inner)
    elif step:
        yield step


def _rule(steps: list[dict[str, Any]], whole_words: bool) -> str:
    """NFC passes, although llama.cpp leaves it out: it changes only text that is not composed already."""
    described = []
    for step in steps:
        kept_apart = (step.get("behavior"), step.get("invert")) in (("Isolated", False), ("Removed", True))
        if step["type"] == "ByteLevel" and not step["add_prefix_space"]:
            described += ["gpt-2"] if step["use_regex"] else []
        elif step["type"] == "Digits" and step["individual_digits"]:
            described.append("each digit")
        elif step["type"] == "Split" and kept_apart:
            described.append(step["pattern"].get("Regex"))
        else:
            require(step["type"] == "NFC", _REFUSAL)
    names = [name for name, rule in RULES.items() if rule == (described, whole_words)]
    require(names, _REFUSAL)
    return names[0]


def _is_sentencepiece(step: dict[str, Any]) -> bool:
    """It turns spaces into their mark, or puts one first. Once they are marked, none is left to split at."""
    at_spaces = step.get("pattern") == {"String": " "}
    return bool(
        (step["type"] == "Metaspace" and step["replacement"] == _SPACE and not step["split"])
        or (step["type"] == "Prepend" and step["prepend"] == _SPACE)
        or (step["type"] == "Replace" and at_spaces and step["content"] == _SPACE)
        or (step["type"] == "Split" and at_spaces)
    )


def _vocabulary(whole: dict[str, Any], rows: int) -> tuple[list[str], list[int]]:
    model = whole["model"]
    found = {number: (token, TokenType.NORMAL) for token, number in model["vocab"].items()}
    for number, (token, _) in found.items():
        if model["byte_fallback"] and re.fullmatch(r"<0x[0-9A-F]{2}>", token):
            found[number] = token, TokenType.BYTE
    for added in whole["added_tokens"]:
        token, number = added["content"], added["id"]
        if model["byte_fallback"] and token == model["unk_token"]:
            found[number] = token, TokenType.UNKNOWN
        elif added["special"] or not (model["byte_fallback"] and _SPACE in token and number in found):
            found[number] = token, TokenType.CONTROL if added["special"] else TokenType.USER_DEFINED
    entries = [found.get(number, (f"[PAD{number}]", TokenType.UNUSED)) for number in range(rows)]
    return [token for token, _ in entries], [int(kind) for _, kind in entries]


def _templates(templates: str | dict[str, str] | None) -> dict[str, Any]:
    named = templates if isinstance(templates, dict) else {"default": templates} if templates else {}
    others = {re.sub(r"\W", "_", name): text for name, text in named.items() if name != "default"}
    found: dict[str, Any] = {f"tokenizer.chat_template.{name}": text for name, text in others.items()}
    found |= {"tokenizer.chat_templates": list(others)} if others else {}
    return found | ({"tokenizer.chat_template": named["default"]} if "default" in named else {})
