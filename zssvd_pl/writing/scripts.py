"""What each sequence of a batch is to be, token by token: some are given, and the model draws the others.

Both sides of a chat come from its bare template, as in Magpie (Xu et al., arXiv 2406.08464).
"""

import random
from collections.abc import Collection, Generator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from zssvd_pl.data.chats import templated
from zssvd_pl.data.windows import opening
from zssvd_pl.writing import openings

_MARKS = ("FIRSTQUESTION", "FIRSTANSWER", "SECONDQUESTION")
_LONGEST_QUESTION = 64  # tokens
_STEERED, _WITH_TOOLS = 0.6, 0.1  # shares of the chats
_TOPICS = {"ARTICLES": 12, "PROSE": 4, "CODE": 2, "MATHEMATICS": 1, "LANGUAGES": 1}  # shares of the documents


class Draw(NamedTuple):
    """The model's own next token. It is `scored` if it is of an answer or a document."""

    may_stop: bool
    scored: bool


Script = Generator[int | Draw, int, None]  # it is sent the token that was taken, and never ends


class Frame(NamedTuple):
    """What a chat template puts before the first question, before an answer, and before a further question."""

    start: list[int]
    to_answer: list[int]
    to_question: list[int]


class Scripts:
    """For one tokenizer. `stops` are the tokens that end a turn or a text."""

    def __init__(self, tokenizer: Any, stops: Collection[int], vocabulary: int) -> None:
        self._tokenizer, self._stops, self._vocabulary = tokenizer, stops, vocabulary
        self.frames = self._frames({}, {"enable_thinking": True}, {"enable_thinking": False})
        self._with_tools = [frame for frame in self._frames({"tools": openings.TOOLS}) if frame not in self.frames]

    def chat(self, chance: random.Random, length: int) -> Script:
        """Tools are offered only if their description leaves most of the `length`."""
        tools = [frame for frame in self._with_tools if len(frame.start) < length / 2 and chance.random() < _WITH_TOOLS]
        frame, requests = (
            (tools[0], openings.TOOL_REQUESTS) if tools else (chance.choice(self.frames), openings.REQUESTS)
        )
        yield from _given(
            frame.start + (self._ids(chance.choice(requests)) if tools or chance.random() < _STEERED else [])
        )
        while True:
            yield from self._turn(frame.to_answer, min(_LONGEST_QUESTION, length // 4), scored=False)
            yield from self._turn(frame.to_question, length, scored=True)

    def document(self, chance: random.Random, length: int) -> Script:
        """It may not end early, as a model that is tuned for chat soon would."""
        (topic,) = chance.choices(list(_TOPICS), list(_TOPICS.values()))
        start = chance.choice(getattr(openings, topic))
        name = "".join(chance.choice(letters) for letters in ("BCDFGHKLMNPRSTW", "aeiou", "lmnrst"))
        yield from _given(self._ids(start.replace("{name}", name).replace("{year}", str(chance.randrange(1700, 2020)))))
        while True:
            yield Draw(may_stop=False, scored=True)

    def piece(self, chance: random.Random, length: int) -> Script:
        """On any topic, after a random token, as in LLM-QAT (Liu et al., arXiv 2305.17888)."""
        first = chance.randrange(self._vocabulary)
        yield first
        while True:
            yield Draw(may_stop=False, scored=True)

    def _turn(self, closing: list[int], most: int, scored: bool) -> Script:
        """The closing stands in place of the token at which the model stops."""
        for count in range(most):
            if (yield Draw(may_stop=count > 1, scored=scored)) in self._stops:
                yield from _given(closing, replacing=True)
                return
        yield from _given(closing)

    def _frames(self, *variants: dict[str, Any]) -> list[Frame]:
        found, bos = [], opening(self._tokenizer)
        turns = [
            {"role": role, "content": mark} for role, mark in zip(("user", "assistant", "user"), _MARKS, strict=True)
        ]
        for options in variants if self._tokenizer.chat_template else ():
            with suppress(Exception):  # a template raises what it likes
                asked, longer = (
                    templated(self._tokenizer, some, add_generation_prompt=True, **options)
                    for some in (turns[:1], turns)
                )
                start, to_answer = asked.split(_MARKS[0])
                between = longer.split(_MARKS[1])[1].split(_MARKS[2])[0]
                frame = Frame(*map(self._ids, (start, to_answer, between)))
                frame = frame._replace(start=frame.start[len(bos) :]) if frame.start[: len(bos)] == bos else frame
                found += [frame] if frame not in found and frame.to_answer and frame.to_question else []
        return found

    def _ids(self, text: str) -> list[int]:
        return list(self._tokenizer(text, add_special_tokens=False).input_ids)


class Instead(int):
    """A given token that takes the place of the one just drawn."""


def _given(tokens: Sequence[int], replacing: bool = False) -> Script:
    for place, token in enumerate(tokens):
        yield Instead(token) if replacing and not place else token
