"""The questions in a source of chats: one before each answer, and one at the end of a chat that awaits an answer."""

import itertools
import operator
import random
from collections.abc import Iterator, Sequence
from typing import Any

from zssvd_pl.data.chats import Chat, templated
from zssvd_pl.data.sources import Source, Stream, members
from zssvd_pl.errors import ZSSVDError, first_line
from zssvd_pl.evaluation.answers import Question
from zssvd_pl.runtime.cache import digest

_MOST_RECORDS = 50_000


def questions_in(source: Source, count: int) -> list[Question]:
    """A seeded sample, in their order and without repeats. Plain text has none."""
    found: list[tuple[int, Question]] = []
    chance = random.Random(0)
    for number, question in enumerate(_distinct(_questions(source))):
        if number < count:
            found.append((number, question))
        elif (place := chance.randrange(number + 1)) < count:
            found[place] = number, question
    return [question for _, question in sorted(found, key=lambda pair: pair[0])]


def _distinct(questions: Iterator[Question]) -> Iterator[Question]:
    """Examples that open every chat would otherwise be most of a sample."""
    seen = set()
    for question in questions:
        if (key := digest(question.turns, question.tools)) not in seen:
            seen.add(key)
            yield question


def _questions(source: Source) -> Iterator[Question]:
    for member in members(source):
        documents = zip(range(_MOST_RECORDS), Stream(member, "evaluation", None).documents(), strict=False)
        for chat in (piece for _, document in documents if isinstance(piece := next(iter(document), None), Chat)):
            for place, turn in enumerate([*chat.turns[1:], None], 1):
                if (turn is None or turn["role"] == "assistant") and chat.turns[place - 1]["role"] in ("user", "tool"):
                    yield Question(chat.turns[:place], chat.tools, turn)


def question_ids(question: Question, tokenizer: Any) -> list[int]:
    return _ids(_rendered(question.turns, question, tokenizer, add_generation_prompt=True), tokenizer)


def answered_ids(question: Question, tokenizer: Any, stops: Sequence[int]) -> tuple[list[int], int]:
    """The chat with its own answer up to the token that ends that, and where the answer begins."""
    ids = _ids(_rendered([*question.turns, question.reference or {}], question, tokenizer), tokenizer)
    start = len(list(itertools.takewhile(bool, map(operator.eq, question_ids(question, tokenizer), ids))))
    return ids[: next((place + 1 for place in range(start, len(ids)) if ids[place] in stops), None)], start


def _rendered(turns: list[dict[str, Any]], question: Question, tokenizer: Any, **options: Any) -> str:
    try:
        return templated(tokenizer, turns, **options, **({"tools": question.tools} if question.tools else {}))
    except Exception as error:  # a template raises what it likes
        raise ZSSVDError(f"The chat template refuses a chat: {first_line(error)}") from error


def _ids(text: str, tokenizer: Any) -> list[int]:
    return list(tokenizer(text, add_special_tokens=False, verbose=False).input_ids)
