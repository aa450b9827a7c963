"""The rules for splitting text that llama.cpp has compiled in, as steps of the tokenizers library."""

from tokenizers import Regex, Tokenizer, pre_tokenizers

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


def split_by(tokenizer: Tokenizer, rule: str) -> None:
    """Give a byte-level tokenizer the steps of one of the `RULES`."""
    steps, tokenizer.model.ignore_merges = RULES[rule]
    first = [
        pre_tokenizers.Digits(individual_digits=True)
        if step == "each digit"
        else pre_tokenizers.Split(Regex(step), "isolated")
        for step in steps
        if step != "gpt-2"
    ]
    last = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex="gpt-2" in steps)
    tokenizer.pre_tokenizer = pre_tokenizers.Sequence([*first, last])
