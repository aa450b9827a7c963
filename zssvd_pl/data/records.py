"""From the records of any container to their text or tokens."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from zssvd_pl.data import chats, fields
from zssvd_pl.data.chats import Rows
from zssvd_pl.data.fields import Fields
from zssvd_pl.errors import ZSSVDError, require

Piece = str | list[int]

RECORD_LIMIT = 16_000_000  # characters; plain text files are read in blocks and have no limit
_HEAD_ROWS, _HEAD_SIZE = 200, 1_000_000  # so much is seen before any field is chosen
_SEARCHED_ROWS = 100_000  # for a first row with text


def too_large(where: str) -> ZSSVDError:
    return ZSSVDError(f"{where} holds a record of more than {RECORD_LIMIT:,} characters; split it into smaller ones.")


def too_deep(where: str) -> ZSSVDError:
    return ZSSVDError(f"{where} holds a record that is nested too deeply; keep only its text.")


@dataclass
class Tally:
    """What has been read so far.

    Attributes:
        fields: The fields that gave text, in the order in which they were first met.
        skipped: How many rows had none of them, and `first_skipped` where the first one was.
    """

    fields: dict[str, None] = field(default_factory=dict)
    kinds: Counter[str] = field(default_factory=Counter)
    skipped: int = 0
    first_skipped: str = ""


class _Found(str):
    """The text of a row."""


class RecordReader:
    """Reads the rows of one file or dataset. The first rows decide which fields may stand in for one another.
    Without a tokenizer, chats and pairs come as `Chat`s."""

    def __init__(self, name: str, column: str | None, tokenizer: Any, tally: Tally) -> None:
        self.name, self.column, self.tokenizer, self.tally = name, column, tokenizer, tally
        self._names: dict[Any, None] = {}
        self._beside: set[str] = set()  # usual fields that come beside a likelier one, and so are something else
        self._lone: Fields | None = None
        self._certain: str | None = None  # a field that needs no further thought wherever it holds text

    def pieces(self, rows: Rows) -> Iterator[Piece]:
        try:
            yield from self._pieces(rows)
        except RecursionError:
            raise too_deep(self.name) from None

    def _pieces(self, rows: Rows) -> Iterator[Piece]:
        rows = ((self._shortcut(row) or _native(row), where) for row, where in rows)
        rows = rows if self.column else chats.gathered(rows)
        head, found, skipped = self._study(rows), 0, 0
        for row, where in itertools.chain(head, rows):
            piece = self._piece(row, where)
            if piece is None:
                skipped += 1
                self.tally.skipped, self.tally.first_skipped = self.tally.skipped + 1, self.tally.first_skipped or where
                if not found and skipped >= _SEARCHED_ROWS:
                    break
                continue
            found += 1
            if len(piece) > RECORD_LIMIT:
                raise too_large(where)
            if piece.strip() if isinstance(piece, str) else piece:
                yield piece
        if skipped and not found:
            raise fields.no_column(self.name, self._names, self.column)

    def _shortcut(self, row: Any) -> "_Found | None":
        text = row.get(self._certain) if type(row) is dict and self._certain else None
        return _Found(text) if type(text) is str else None

    def _study(self, rows: Rows) -> list[tuple[Any, str]]:
        head, size = [], 0
        for row, where in rows:
            head.append((row, where))
            if isinstance(row, Mapping):
                self._names |= dict.fromkeys(row)
                self._beside |= {ways[0][-1] for ways in fields.candidates(_filled(row))[1:]}
            size += _size(row)
            if len(head) >= _HEAD_ROWS or size >= _HEAD_SIZE:
                break
        self._lone = tuple(self._names) if len(self._names) == 1 else None
        return head

    def _choose(self, row: Mapping[Any, Any], where: str) -> Fields | None:
        filled = _filled(row)
        if self.column:
            chosen = fields.named(row, self.column) or fields.named(self._names, self.column)
            return tuple(name for name in chosen or () if name in filled) or None
        for ways in fields.candidates(filled):
            if ways[0][-1] not in self._beside:
                options = " or ".join("::column=" + "+".join(way) for way in ways)
                require(len(ways) == 1, f"{where} could be read in several ways; add {options} to the source.")
                return ways[0]
        value = filled.get(self._lone[0]) if self._lone else None
        return self._lone if isinstance(value, str) or chats.is_chat(value) else None

    def _piece(self, row: Any, where: str) -> Piece | None:
        """None for a row that has no text."""
        if isinstance(row, _Found):
            return _cleaned(row)
        if not isinstance(row, Mapping):
            named = self.column and row is not None and not chats.is_chat(row)
            return None if row is None or named else self._joined({"": row}, {}, where)
        if len(self._names) < 100:
            self._names |= dict.fromkeys(row)
        if not (chosen := self._choose(row, where)):
            blank = row and all(isinstance(value, str) and not value.strip() for value in row.values())
            return "" if blank and not self.column else None
        self.tally.fields["+".join(map(str, chosen))] = None
        values = {fields.plain(name): row[name] for name in chosen}
        self._certain = chosen[0] if list(values) == ["text"] and "+" not in (self.column or "") else self._certain
        others = {fields.plain(name): value for name, value in _filled(row).items()}
        piece = self._joined(values, others, where)
        if isinstance(piece, str) and not self.column and (answer := fields.dropped_answer(values, others, piece)):
            both = "+".join(map(str, chosen))
            raise ZSSVDError(
                f"{where} also has an answer; add ::column={both}+{answer} or ::column={both} to the source."
            )
        return piece

    def _joined(self, values: dict[str, Any], others: dict[str, Any], where: str) -> Piece:
        if any(_size(value) > RECORD_LIMIT for value in values.values()):
            raise too_large(where)
        lists = (*fields.CHATS, *fields.TOKENS, "prompt", "completion", "chosen")
        values = {
            name: _listed(value, name in fields.TOKENS) if name in lists else value for name, value in values.items()
        }
        first = next(iter(values.values()))
        if len(values) == 1 and (ids := _tokens(first, chats.decoded(others.get("attention_mask")), where)) is not None:
            self.tally.kinds["tokens"] += 1
            return ids
        for name, value in values.items():
            holder = f"The column {name!r} of {where}" if name and len(values) > 1 else where
            require(isinstance(value, str | list), f"{holder} holds {type(value).__name__}, not text or a chat.")
            require(name not in fields.TOKENS, f"{holder} holds {name} that are not a list of integers.")
        if all(isinstance(value, str) for value in values.values()):
            self.tally.kinds["text"] += 1
            text = first
            for part in list(values.values())[1:]:
                text += part if text[-1:].isspace() or part[:1].isspace() else f"\n{part}"
            is_pair = self.tokenizer is None and len(values) > 1 and list(values)[-1] in fields.ANSWERS
            return (
                chats.chat_of(_turns(values, others), None, where).saying(_cleaned(text)) if is_pair else _cleaned(text)
            )
        self.tally.kinds["chats"] += 1
        chat = chats.chat_of(_turns(values, others), others.get("tools"), where)
        return (
            _cleaned(chats.render(chat, self.tokenizer, where))
            if self.tokenizer is not None
            else chat.saying(_cleaned(chat))
        )


def _cleaned(text: str) -> str:
    """JSON can spell half of a surrogate pair, which tokenizers reject."""
    return text.encode("utf-8", "replace").decode().replace("\r\n", "\n")


def _turns(values: dict[str, Any], others: dict[str, Any]) -> list[Any]:
    """One chat from fields that are chats or text. An answer that is a whole chat repeats its prompt."""
    turns: list[Any] = []
    for number, (name, value) in enumerate(values.items(), 1):
        if isinstance(value, str):
            role = "assistant" if number == len(values) else "system" if name.startswith("system") else "user"
            if turns and turns[-1].get("role") == role == "user":  # such as an instruction and its input
                value = f"{turns.pop()['content']}\n{value}"
            turns.append({"role": role, "content": value})
        else:
            complete = chats.is_chat(value) and _role(value[0]) in ("system", "user") and number == len(values)
            turns = value if complete else turns + value
    if isinstance(system := others.get("system"), str) and turns and _role(turns[0]) != "system":
        turns = [{"role": "system", "content": system}, *turns]
    return turns


def _role(turn: Any) -> str | None:
    return (chats.as_turn(turn) or {}).get("role")


def _listed(value: Any, tokens: bool) -> Any:
    decoded = (
        chats.decoded(value) if tokens or (isinstance(value, str) and value[1:20].lstrip().startswith("{")) else value
    )
    return decoded if tokens or chats.is_chat(decoded) else value


def _tokens(value: Any, mask: Any, where: str) -> list[int] | None:
    """The ids that the mask does not hide; None if the value is not token ids."""
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):  # a batch of one
        value, mask = value[0], mask[0] if isinstance(mask, list) and len(mask) == 1 else mask
    if not (isinstance(value, list) and all(type(item) is int for item in value)):
        return None
    if mask is not None:
        require(
            isinstance(mask, list) and len(mask) == len(value), f"The attention_mask of {where} has another length."
        )
        value = list(itertools.compress(value, mask))
    require(all(0 <= item < 2**31 for item in value), f"{where} holds a token id that is negative or far too large.")
    return value


def _filled(row: Mapping[Any, Any]) -> dict[Any, Any]:
    """Without gaps, which are a missing key in JSON, a null in Arrow and an empty cell in CSV."""
    return {
        name: value
        for name, value in row.items()
        if not (value is None or (isinstance(value, str | list) and not value))
    }


def _native(value: Any) -> Any:
    """In Python's own types, with None for the NaN of a data frame."""
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, Mapping):
        return {key: _native(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(value) if value and isinstance(value[0], int) else [_native(item) for item in value]
    return None if isinstance(value, float) and value != value else value


def _size(value: Any) -> int:
    if isinstance(value, Mapping):
        return sum(map(_size, value.values()))
    if isinstance(value, list) and value and not isinstance(value[0], int):
        return sum(map(_size, value))
    return len(value) if isinstance(value, str | list | bytes) else 1
