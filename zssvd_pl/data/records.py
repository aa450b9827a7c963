"""From a record of any format to its text."""

from collections.abc import Iterable, Mapping
from typing import Any

from zssvd_pl.errors import ZSSVDError, first_line, require

RECORD_LIMIT = 16_000_000  # characters; plain text files are read in blocks and have no limit
USUAL_COLUMNS = ("text", "content", "sentence", "document", "body", "messages", "conversations", "conversation")
_ROLES = {"human": "user", "gpt": "assistant"}


def too_large(where: str) -> ZSSVDError:
    return ZSSVDError(f"{where} holds a record of more than {RECORD_LIMIT:,} characters; split it into smaller ones.")


def match_column(names: Iterable[str], wanted: str | None) -> str | None:
    """The column called `wanted`, or else by a usual name, whatever its case and padding."""
    names = list(names)
    if wanted in names:
        return wanted
    plain = {str(name).strip().casefold(): name for name in reversed(names)}
    return next(
        (plain[name] for name in ([wanted.strip().casefold()] if wanted else USUAL_COLUMNS) if name in plain), None
    )


def no_column(where: str, names: Iterable[str], wanted: str | None) -> ZSSVDError:
    found = ", ".join(repr(str(name)[:40]) for name in list(names)[:12])
    others = f"only {found}" if found else "nor any other"
    return ZSSVDError(f"{where} has no column {wanted or 'text'!r}, {others}. Add ::column=NAME to the source.")


def choose_column(names: Iterable[str], wanted: str | None, where: str) -> str:
    names = list(names)
    column = match_column(names, wanted)
    if column is None and (wanted or len(names) != 1):
        raise no_column(where, names, wanted)
    return names[0] if column is None else column


def record_text(record: Any, column: str | None, tokenizer: Any, where: str) -> str:
    """The text of a string, a chat, or a mapping that holds either. An empty record gives ''."""
    if isinstance(record, Mapping):
        name = match_column(record, column)
        if name is None and record:
            name, *others = record
            if column or others or not isinstance(record[name], str | list | tuple | None):
                raise no_column(where, record, column)
        record = record.get(name)
    if isinstance(record, list | tuple):
        record = _chat(record, tokenizer, where) if record else None
    require(record is None or isinstance(record, str), f"{where} holds {type(record).__name__}, not text or a chat.")
    if len(record or "") > RECORD_LIMIT:
        raise too_large(where)
    # JSON can spell half of a surrogate pair, which tokenizers reject.
    return (record or "").encode("utf-8", "replace").decode().replace("\r\n", "\n")


def _chat(turns: Iterable[Any], tokenizer: Any, where: str) -> str:
    messages = []
    for turn in turns:
        keys = {str(key).casefold(): value for key, value in turn.items()} if isinstance(turn, Mapping) else {}
        if "from" in keys and "value" in keys:
            keys = {"role": _ROLES.get(keys["from"], keys["from"]), "content": keys["value"]}
        require("role" in keys, f"{where} holds a list that is not a chat; each turn needs a role and a content.")
        messages.append(keys)
    require(tokenizer.chat_template, f"{where} holds a chat, but the tokenizer has no chat template; give plain text.")
    try:
        return str(tokenizer.apply_chat_template(messages, tokenize=False))
    except Exception as error:  # a template raises what it likes
        raise ZSSVDError(f"The chat template refuses {where}: {first_line(error)}") from error
