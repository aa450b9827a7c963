"""Chats: recognising their turns, in whichever spelling, and sending them through the chat template."""

import ast
import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from zssvd_pl.errors import ZSSVDError, first_line, require

Rows = Iterator[tuple[Any, str]]  # records, each with its place for messages

_ROLES = dict.fromkeys(("human", "prompter"), "user") | dict.fromkeys(("gpt", "bot", "ai", "model"), "assistant")
_SPEAKERS = {"system", "developer", "user", "assistant", "tool", "function"}
_THREADS = ("conversation_id", "chat_id", "thread_id", "session_id", "dialogue_id")
_ONLY_PARTS: dict[str, bool] = {}  # by the template
_CHECKED_WORDS = 3
_LONGEST_LITERAL = 200_000  # characters, each of which may take 500 bytes to parse
_LONGEST = 200  # turns of a stream that make one chat, at the least


class Chat(str):
    """The text of a chat or a pair, with its `turns` and `tools` as chat templates take them."""

    turns: list[dict[str, Any]]
    tools: list[Any] | None = None

    def saying(self, text: str) -> "Chat":
        twin = Chat(text)
        vars(twin).update(vars(self))
        return twin


def as_turn(value: Any) -> dict[str, Any] | None:
    """With `role` and `content` as transformers spells them; None for anything but a turn."""
    keys = {str(key).casefold(): item for key, item in value.items()} if isinstance(value, Mapping) else {}
    if isinstance(keys.get("from"), str) and "value" in keys:
        keys["role"], keys["content"] = keys.pop("from"), keys.pop("value")
    if not (isinstance(keys.get("role"), str) and keys.keys() & {"content", "tool_calls"}):
        return None
    role = keys["role"].strip().casefold()
    return keys | {"role": _ROLES.get(role, role)}


def is_chat(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and as_turn(value[0]) is not None


def decoded(value: Any) -> Any:
    """A list that a table has had to keep as a string, in JSON or as Python prints it. Anything else as it is."""
    if isinstance(value, str) and value.startswith("["):
        with contextlib.suppress(ValueError):
            return json.loads(value)
        require(
            len(value) <= _LONGEST_LITERAL,
            f"A cell of {len(value):,} characters holds a list that is not JSON; save the records as JSON Lines.",
        )
        with contextlib.suppress(ValueError, SyntaxError, TypeError, MemoryError):
            return ast.literal_eval(value)
    return value


def gathered(rows: Rows) -> Rows:
    """Rows that are single turns, put together. A new thread or a system turn begins a new chat."""
    chat: list[dict[str, Any]] = []
    start = ""
    for row, where in rows:
        turn = as_turn(row)
        turn = turn if turn and turn["role"] in _SPEAKERS else None
        if chat and (turn is None or _begins_anew(chat, turn)):
            yield chat, start
            chat = []
        if turn is None:
            yield row, where
        else:
            start = start if chat else where
            chat.append(turn)
    if chat:
        yield chat, start


def _begins_anew(chat: Sequence[dict[str, Any]], turn: dict[str, Any]) -> bool:
    other_thread = any(turn.get(key) != chat[-1].get(key) for key in _THREADS)
    too_long = len(chat) >= _LONGEST * (1 if turn["role"] == "user" else 2)
    return other_thread or too_long or turn["role"] == "system" != chat[-1]["role"]


def chat_of(turns: Iterable[Any], tools: Any, where: str) -> Chat:
    """Its text is that of its turns, without a template."""
    messages = [as_turn(turn) for turn in turns]
    require(all(messages), f"{where} holds a list that is not a chat; each turn needs a role and a content.")
    plain = [_without_nulls(turn) | {"content": _text_of(turn.get("content"), where)} for turn in messages if turn]
    for call in (call for turn in plain for call in turn.get("tool_calls") or () if isinstance(call, dict)):
        _parse_arguments(call.get("function", call))
    chat = Chat("\n".join(turn["content"] for turn in plain))
    chat.turns, chat.tools = plain, _without_nulls(decoded(tools)) or None
    return chat


def render(chat: Chat, tokenizer: Any, where: str) -> str:
    require(
        tokenizer.chat_template,
        f"{where} holds a chat, but the tokenizer has no chat template; give plain text, or name a ::column that is.",
    )
    try:
        text = templated(tokenizer, chat.turns, **({"tools": chat.tools} if chat.tools else {}))
    except Exception as error:  # a template raises what it likes
        raise ZSSVDError(f"The chat template refuses {where}: {first_line(error)}") from error
    for turn in (turn for turn in chat.turns if turn["role"] not in _SPEAKERS):
        words = re.findall(r"[A-Za-z]+", turn["content"])  # which a template may have quoted or trimmed
        require(
            all(word in text for word in words[-_CHECKED_WORDS:]),
            f"The chat template drops the role {turn['role']!r} in {where}; rename it to user, assistant or system.",
        )
    return text


def templated(tokenizer: Any, turns: Sequence[Mapping[str, Any]], **options: Any) -> str:
    """For turns whose contents are texts. Some templates print only contents that are lists of parts."""
    if _takes_only_parts(tokenizer):
        turns = [{**turn, "content": [{"type": "text", "text": turn["content"]}]} for turn in turns]
    return str(tokenizer.apply_chat_template(turns, tokenize=False, **options))


def _parse_arguments(function: Any) -> None:
    """OpenAI's format has them as a text of JSON, and templates want them as a mapping."""
    if isinstance(function, dict) and isinstance(function.get("arguments"), str):
        with contextlib.suppress(ValueError):
            function["arguments"] = json.loads(function["arguments"] or "{}")


def _takes_only_parts(tokenizer: Any) -> bool:
    def prints(content: Any) -> bool:
        with contextlib.suppress(Exception):  # a template raises what it likes
            return "MARK" in tokenizer.apply_chat_template([{"role": "user", "content": content}], tokenize=False)
        return False

    if (template := str(tokenizer.chat_template)) not in _ONLY_PARTS:
        _ONLY_PARTS[template] = not prints("MARK") and prints([{"type": "text", "text": "MARK"}])
    return _ONLY_PARTS[template]


def _text_of(content: Any, where: str) -> str:
    """Of a list of parts, only those that are text count."""
    if content is None or isinstance(content, str):
        return content or ""
    parts = content if isinstance(content, list) else [content]
    if all(isinstance(part, str) or (isinstance(part, Mapping) and part.keys() & {"type", "text"}) for part in parts):
        texts = (part if isinstance(part, str) else part.get("text") or part.get("content") for part in parts)
        return "".join(text for text in texts if isinstance(text, str))
    try:
        return json.dumps(_without_nulls(content), ensure_ascii=False)  # such as a tool's answer
    except TypeError:
        raise ZSSVDError(f"{where} holds a turn whose content is {type(content).__name__}, not text.") from None


def _without_nulls(value: Any) -> Any:
    """Arrow gives every record all the keys that any of them has, and a template would print those."""
    if isinstance(value, Mapping):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value
