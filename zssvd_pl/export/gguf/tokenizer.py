"""A tokenizer's vocabulary as GGUF metadata.

llama.cpp has its rules for splitting text compiled in, and a wrong one splits differently without a word. So a rule is
named only if the tokenizer's own steps are exactly those that it stands for.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

from gguf import TokenType
from sentencepiece import SentencePieceProcessor
from transformers import PreTrainedTokenizerFast

from zssvd_pl.errors import ZSSVDError
from zssvd_pl.model.source.gguf.splitting import RULES
from zssvd_pl.model.source.readers import Reader

_SPACE = "\u2581"
_NO_MERGES = [(_SPACE, _SPACE)]  # the list must not be empty, and no byte is spelt with this letter
_LOOKS_SPECIAL = re.compile(
    r"<[|\uff5c].*[|\uff5c]>|<unused.*>|<pad>|<mask>|<2mass>|\[@BOS@\]"
)  # as the converter has it
_NEVER_MERGED = -1e9
_REFUSAL = (
    "We know no rule of llama.cpp's that splits text as this tokenizer does, so the model would get other tokens. "
    "Run `zssvd converter` to fetch llama.cpp's converter, which knows more rules."
)


class UnknownRule(ZSSVDError):
    """The converter may still know the tokenizer."""


def _require_rule(condition: object) -> None:
    if not condition:
        raise UnknownRule(_REFUSAL)


def vocabulary_of(tokenizer: Any, rows: int, reader: Reader) -> dict[str, Any]:
    """The keys after `tokenizer.ggml.`, for a model with so many `rows` of embeddings and the files of `reader`."""
    _require_rule(hasattr(tokenizer, "backend_tokenizer"))
    loaded = json.loads(tokenizer.backend_tokenizer.to_str())
    model, (tokens, types) = loaded["model"], _tokens(loaded, rows, tokenizer.unk_token)
    _require_rule(model["type"] == "BPE" and not (model["continuing_subword_prefix"] or model["end_of_word_suffix"]))
    merges = [pair.split(" ") if isinstance(pair, str) else pair for pair in model["merges"]]
    found = {"tokens": tokens, "token_type": types, "add_space_prefix": False}
    if any(step["type"] == "ByteLevel" for step in _steps_of(loaded)):
        stated = _as_published(tokenizer, loaded, reader)
        rule = _rule(_steps_of(stated), bool(stated["model"].get("ignore_merges")))
        return {"model": "gpt2", "pre": rule, **found, "merges": [" ".join(pair) for pair in merges or _NO_MERGES]}
    steps = _steps_of(loaded)
    _require_rule(model["byte_fallback"] and all(map(_is_sentencepiece, steps)))
    scores = _published_scores(reader, model["vocab"]) or {
        "".join(pair): -rank for rank, pair in reversed([*enumerate(merges)])
    }
    prefixed = any(step["type"] == "Prepend" or step.get("prepend_scheme", "never") != "never" for step in steps)
    found["scores"] = [float(scores.get(token, _NEVER_MERGED)) for token in tokens]
    return {"model": "llama", "pre": "default", **found, "add_space_prefix": prefixed}


def _as_published(tokenizer: Any, loaded: dict[str, Any], reader: Reader) -> dict[str, Any]:
    """A tokenizer class of transformers puts steps of its own in place of those that the model was trained with."""
    if type(tokenizer) is PreTrainedTokenizerFast:
        return loaded
    published = reader.json("tokenizer.json")
    same = published.get("model", {}).get("vocab") == loaded["model"]["vocab"]
    return published if same and any(step["type"] == "ByteLevel" for step in _steps_of(published)) else loaded


def _published_scores(reader: Reader, vocabulary: dict[str, int]) -> dict[str, float]:
    """Those of SentencePiece's own file, if that is this vocabulary's. Merges keep only their order."""
    if not (file := reader.file("tokenizer.model")):
        return {}
    with contextlib.suppress(OSError, RuntimeError):
        model = SentencePieceProcessor(model_file=str(file))
        scores = {model.id_to_piece(number): model.get_score(number) for number in range(model.get_piece_size())}
        return scores if sum(token in scores for token in vocabulary) > 0.9 * len(vocabulary) else {}
    return {}


def _steps_of(tokenizer: dict[str, Any]) -> list[dict[str, Any]]:
    return [*_steps(tokenizer.get("normalizer")), *_steps(tokenizer.get("pre_tokenizer"))]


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
        if step["type"] == "ByteLevel" and not step.get("add_prefix_space"):
            described += ["gpt-2"] if step.get("use_regex", True) else []
        elif step["type"] == "Digits" and step["individual_digits"]:
            described.append("each digit")
        elif step["type"] == "Split" and kept_apart:
            described.append(step["pattern"].get("Regex"))
        else:
            _require_rule(step["type"] == "NFC")
    names = [name for name, rule in RULES.items() if rule == (described, whole_words)]
    _require_rule(names)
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


def _tokens(tokenizer: dict[str, Any], rows: int, unknown: str | None) -> tuple[list[str], list[int]]:
    """llama.cpp matches and prints an added token letter for letter, so it has spaces and not their mark."""
    model = tokenizer["model"]
    found = {number: (token, TokenType.NORMAL) for token, number in model["vocab"].items()}
    for added in tokenizer["added_tokens"]:
        token, number = added["content"], added["id"]
        if model["byte_fallback"] and token == (model["unk_token"] or unknown):
            found[number] = token, TokenType.UNKNOWN
        elif added["special"] or _LOOKS_SPECIAL.fullmatch(token):
            found[number] = token, TokenType.CONTROL
        else:
            found[number] = token.replace(_SPACE, " "), TokenType.USER_DEFINED
    for number, (token, _) in found.items():
        if model["byte_fallback"] and re.fullmatch(r"<0x[0-9A-F]{2}>", token):
            found[number] = token, TokenType.BYTE
    entries = [found.get(number, (f"[PAD{number}]", TokenType.UNUSED)) for number in range(rows)]
    return [token for token, _ in entries], [int(kind) for _, kind in entries]
