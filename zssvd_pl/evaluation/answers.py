"""Whole answers, and the shares of them that end, parse and agree."""

import contextlib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from zssvd_pl.model.passes.sampling import greedy
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.source.dense import stop_ids
from zssvd_pl.runtime.progress import Progress

SHARES = {
    "ended": "end",
    "thought": "close their thinking",
    "parsed": "parse",
    "same": "same as dense",
    "matched": "match the chat",
}
THINKING = {"<think>": "</think>", "[THINK]": "[/THINK]", "<|channel|>analysis": "<|end|>"}

_AT_ONCE, _SPREAD = 32, 64  # prompts, and the tokens by which their lengths may differ
_Z = 1.96


class Question(NamedTuple):
    """The `turns` so far, as chat templates take them, and the chat's own next turn if it has one."""

    turns: list[dict[str, Any]]
    tools: list[Any] | None = None
    reference: dict[str, Any] | None = None


class Answer(NamedTuple):
    """The `text` is without any thinking. `thought` is whether that was closed, and None if there was none."""

    text: str
    ended: bool = True
    thought: bool | None = None
    calls: Sequence[tuple[str, Any]] = ()

    @classmethod
    def of(cls, text: str, ended: bool = True, opened: str = "", calls: Sequence[Mapping[str, Any]] = ()) -> "Answer":
        """`opened` is how the prompt ends, and `calls` are those that a server or a chat gives apart from the text."""
        thought = None
        for opening, closing in THINKING.items():
            if text.lstrip().startswith(opening) or opened.rstrip().endswith(opening):
                _, closed, text = text.partition(closing)
                thought = bool(closed)
        apart = [
            (str(one.get("name")), _as_json(one.get("arguments"))) for one in (c.get("function", c) for c in calls)
        ]
        return cls(text.strip(), ended, thought, apart or list(_calls_in(text)))

    @property
    def value(self) -> Any:
        """Its tool calls, or the object or list that it is in JSON. None if it is neither, or does not parse."""
        if self.calls:
            return {"calls": list(self.calls)} if all(isinstance(one, dict) for _, one in self.calls) else None
        found = _as_json(re.sub(r"\A```\w*\s|```\Z", "", self.text))
        return {"json": found} if isinstance(found, dict | list) else None

    def agrees_with(self, other: "Answer") -> bool:
        """One that is cut off within its thinking has said nothing."""
        if self.value or other.value or self.calls or other.calls:
            return bool(self.value and self.value == other.value)
        return self.text.split() == other.text.split() and False not in (self.thought, other.thought)

    def __str__(self) -> str:
        calls = (f"{name}({json.dumps(arguments, ensure_ascii=False)})" for name, arguments in self.calls)
        return "\n".join(
            filter(None, [self.text, *(() if self.text else calls), "" if self.ended else "[it does not end]"])
        )


class Share(NamedTuple):
    """Of so many answers, with Wilson's 95% interval."""

    share: float
    low: float
    high: float
    of: int

    @classmethod
    def among(cls, flags: Sequence[bool]) -> "Share | None":
        if not (count := len(flags)):
            return None
        share, weight = sum(flags) / count, _Z**2 / count
        reach = math.sqrt(weight * share * (1 - share) + weight**2 / 4)
        low, high = ((share + weight / 2 + sign * reach) / (1 + weight) for sign in (-1, 1))
        return cls(share, max(0.0, low), min(1.0, high), count)

    def __str__(self) -> str:
        return f"{self.share:.0%} ({self.low:.0%} to {self.high:.0%})"


def shares_of(answers: Sequence[Answer], dense: Sequence[Answer], questions: Sequence[Question]) -> dict[str, Share]:
    """By the names of `SHARES`, without those that apply to no answer."""
    pairs, references = list(zip(answers, dense, strict=True)), [question.reference for question in questions]
    flags = {
        "ended": [answer.ended for answer in answers],
        "thought": [answer.thought for answer in answers if answer.thought is not None],
        "parsed": [(ours.value or {}).keys() == theirs.value.keys() for ours, theirs in pairs if theirs.value],
        "same": [] if answers is dense else [ours.agrees_with(theirs) for ours, theirs in pairs],
        "matched": [
            answer.agrees_with(Answer.of(turn["content"], calls=turn.get("tool_calls") or ()))
            for answer, turn in zip(answers, references, strict=True)
            if turn
        ],
    }
    return {name: share for name, some in flags.items() if (share := Share.among(some))}


def answers_of(
    model: WorkingModel,
    tokenizer: Any,
    prompts: Sequence[list[int]],
    count: int,
    progress: Progress,
    label: str,
    room: int = 2**15,
) -> list[Answer]:
    """Greedy ones of up to `count` tokens. A batch has `room` tokens. Collective."""
    found = dict(progress.track(_shortest_first(model, tokenizer, prompts, count, room), label, total=len(prompts)))
    return [found[place] for place in range(len(prompts))]


def _shortest_first(
    model: WorkingModel, tokenizer: Any, prompts: Sequence[list[int]], count: int, room: int
) -> Iterator[tuple[int, Answer]]:
    stops, waiting = stop_ids(model.model, tokenizer), sorted(range(len(prompts)), key=lambda at: len(prompts[at]))
    while waiting:
        most = min(_AT_ONCE, max(1, room // (len(prompts[waiting[0]]) + count)))
        some = [at for at in waiting[:most] if len(prompts[at]) <= len(prompts[waiting[0]]) + _SPREAD]
        waiting = waiting[len(some) :]
        for at, row in zip(some, greedy(model, [prompts[at] for at in some], count, stops), strict=True):
            end = next((place for place, token in enumerate(row) if token in stops), None)
            yield at, Answer.of(tokenizer.decode(row[:end]), end is not None, tokenizer.decode(prompts[at][-8:]))


def _as_json(text: Any) -> Any:
    """Or else as it is."""
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        return json.loads(text)
    return text


def _calls_in(text: str) -> Iterator[tuple[str, Any]]:
    """As models spell them: in JSON with a name and arguments, in tags, or as a name before its arguments' JSON."""
    for name, body in re.findall(r"<function=([\w.-]+)>(.*?)</function>", text, re.DOTALL):
        pairs = re.findall(r"<parameter=([\w.-]+)>(.*?)</parameter>", body, re.DOTALL)
        yield name, {key: _as_json(value.strip()) for key, value in pairs} or _as_json(body.strip() or "{}")
    for match in re.finditer(r'(?:\[TOOL_CALLS\]|to=functions\.)([\w.-]+)[^{]*|(?=\{\s*"(?:name|arguments)")', text):
        with contextlib.suppress(ValueError, RecursionError):
            found = json.JSONDecoder().raw_decode(text, match.end())[0]
            if match[1] or ("name" in found and found.keys() & {"arguments", "parameters"}):
                arguments = found if match[1] else _as_json(found.get("arguments", found.get("parameters")))
                yield match[1] or str(found["name"]), arguments
