"""Questions that a model makes up."""

from typing import Any

from zssvd_pl.evaluation.answers import Question
from zssvd_pl.evaluation.server import Server
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.writing import openings
from zssvd_pl.writing.own_text import ANSWERS
from zssvd_pl.writing.writer import Writer

SEED = 2**20  # apart from any calibration's

_TOKENS = 48
_BRIEFLY = "Answer briefly."  # so that an answer that does not end stands out
_AS_JSON, _EVERY = "Answer with a short JSON object, and nothing else.", 4


def made_up(writer: Writer, tokenizer: Any, count: int, longest: int, progress: Progress) -> list[Question]:
    """From its bare template; none if it has no template, or that leaves no room. Collective."""
    frames, texts = writer.scripts.frames, []
    length = min(longest, max((len(frame.start) for frame in frames), default=0) + _TOKENS)
    for row in writer.write(ANSWERS, count, length, SEED, progress).ids.tolist() if frames else ():
        frame = max(frames, key=lambda frame: len(frame.start) * (row[: len(frame.start)] == frame.start))
        row, closing = row[len(frame.start) :], frame.to_answer[:2]
        end = next((place for place in range(len(row)) if row[place : place + len(closing)] == closing), None)
        texts.append(tokenizer.decode(row[:end], skip_special_tokens=True))
    return _asked(texts)


def made_up_by(server: Server, count: int, progress: Progress) -> list[Question]:
    starts = (openings.REQUESTS[number % len(openings.REQUESTS)] for number in range(count))
    tasks = (
        f'Write request number {n} to an assistant, beginning "{start}". Give only that.'
        for n, start in enumerate(starts, 1)
    )
    answers = server.answer(
        [Question([{"role": "user", "content": task}]) for task in tasks], 8 * _TOKENS, 1, progress
    )[0]
    return _asked([answer.text[: 8 * _TOKENS] for answer in answers])


def _asked(texts: list[str]) -> list[Question]:
    ends = (_BRIEFLY if number % _EVERY else _AS_JSON for number in range(1, len(texts) + 1))
    return [
        Question([{"role": "user", "content": f"{text.strip()}\n\n{end}"}])
        for text, end in zip(texts, ends, strict=True)
        if text.strip()
    ]
