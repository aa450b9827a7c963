"""Which fields of a record are its text. A field that the user names is never replaced by a guess."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from zssvd_pl.data.chats import is_chat
from zssvd_pl.errors import ZSSVDError, suggestion

Fields = tuple[str, ...]

CHATS = ("messages", "conversations", "conversation")
TOKENS = ("input_ids", "token_ids")
_WHOLE = ("text", "content", "sentence", "document", "body", *CHATS, *TOKENS)
_SYSTEMS = ("system", "system_prompt")
_ASKS = ("instruction", "prompt", "question", "query", "problem", "input", "inputs")
_CONTEXTS = ("input", "context")
ANSWERS = ("output", "response", "completion", "answer", "solution", "target", "targets")
_KNOWN = {
    *_WHOLE,
    *_SYSTEMS,
    *_ASKS,
    *_CONTEXTS,
    *ANSWERS,
    "chosen",
    "rejected",
    "reply",
    "assistant",
    "tools",
    "attention_mask",
}


def plain(name: Any) -> str:
    return str(name).strip().casefold()


def find(names: Iterable[Any], asked: str) -> Any:
    """The name that is `asked` for, whatever its case and padding; None if there is none."""
    names = list(names)
    return asked if asked in names else next((name for name in names if plain(name) == plain(asked)), None)


def named(names: Iterable[Any], column: str) -> Fields | None:
    """The fields of `::column=A` or `::column=A+B`, if they are all there."""
    names = list(names)
    found = [find(names, part) for part in ([column] if find(names, column) is not None else column.split("+"))]
    return None if None in found else tuple(found)


def candidates(record: Mapping[Any, Any]) -> list[list[Fields]]:
    """The usual ways to read a record that has no gaps, the likeliest first; several in one list are equally likely."""
    names = {plain(name): name for name in reversed(list(record))}
    found: list[list[Fields]] = [[(names[name],)] for name in _WHOLE if name in names]
    texts = {key: name for key, name in names.items() if isinstance(record[name], str) or is_chat(record[name])}
    asks = [key for key in _ASKS if key in texts and not (key == "input" and texts.keys() & set(_ASKS[:5]))]
    answers = ["chosen"] if "chosen" in texts else [key for key in ANSWERS if key in texts]
    pairs = []
    for ask in asks:
        before = [*(key for key in _SYSTEMS if key in texts), ask, *(k for k in _CONTEXTS if k in texts and k != ask)]
        pairs += [tuple(texts[key] for key in (*before, answer)) for answer in answers]
    if not asks and "chosen" in texts:
        pairs = [(texts["chosen"],)]
    return [*found, pairs] if pairs else found


def is_header(names: Sequence[Any], column: str | None) -> bool:
    """Whether these names are enough to find the text."""
    return bool(named(names, column) if column else candidates(dict.fromkeys(names, "")))


def needed(names: Sequence[str], column: str | None) -> list[str]:
    """The columns of a table that are worth reading."""
    asked = (column and named(names, column)) or ()
    return [name for name in names if len(names) == 1 or plain(name) in _KNOWN or name in asked]


def no_column(where: str, names: Iterable[Any], column: str | None) -> ZSSVDError:
    names = [str(name) for name in names]
    found = ", ".join(repr(name[:40]) for name in names[:20])
    if is_header(names, column):
        return ZSSVDError(f"{where} has no row with text in its columns {found}. Check it, or add ::column=NAME.")
    missing = next((part for part in (column or "").split("+") if find(names, part) is None), column) or "text"
    hint = suggestion(missing, names) if column else ""
    others = f"only {found}" if found else "nor any other"
    return ZSSVDError(f"{where} has no column {missing!r}, {others}.{hint} Add ::column=NAME or A+B to the source.")


def dropped_answer(read: Mapping[str, Any], record: Mapping[str, Any], text: str) -> str | None:
    """A field with an answer of several words that is not in the `text` that the fields `read` give."""
    names = (name for name in (*ANSWERS, "chosen", "reply", "assistant") if name not in read)
    answers = {name: record[name].split() for name in names if isinstance(record.get(name), str)}
    is_pair = read.keys() & {*ANSWERS, "chosen"}
    return next(
        (
            name
            for name, words in answers.items()
            if words[1:] and not is_pair and not all(w in text for w in words[:9])
        ),
        None,
    )
