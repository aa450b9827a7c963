"""Judging any models against the dense one. The signature of `compare` is also its command line."""

import difflib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from zssvd_pl import errors
from zssvd_pl.comparison.results import FIGURES, Compared, Comparison, require_replaceable
from zssvd_pl.comparison.scorer import Scorer, context_of, loaded
from zssvd_pl.data.questions import question_ids, questions_in
from zssvd_pl.evaluation.answers import SHARES, Answer, Question, answers_of, shares_of
from zssvd_pl.evaluation.bounds import bounds_of
from zssvd_pl.evaluation.server import Server, is_url
from zssvd_pl.model.folder import load_tokenizer
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.devices import compute_dtype, named_device
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.quiet import as_in_a_command
from zssvd_pl.writing.placing import writer_for
from zssvd_pl.writing.questions import made_up, made_up_by

_SHOWN = 5  # answers of each model


def compare(
    dense: str | os.PathLike,
    models: Sequence[str | os.PathLike],
    text: str | None = None,
    windows: int = 32,
    seq_len: int | None = None,
    output: str | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
    answers: bool = False,
    max_new_tokens: int = 512,
    concurrency: int = 1,
    require: str | list[str] | None = None,
) -> Comparison:
    """Judge folders, GGUF files and servers' URLs, ours or not, against the dense model. One model is held at a time.

    Args:
        text: A source, as for fit. Of chats only the answers count. null has the dense model make up questions.
        windows: How many windows or questions.
        seq_len: The most tokens in a window. null is 512, for chats 8192, or the shortest context of the models.
        output: A .html page or a .json file. null is compare.html for the command, and from Python none.
        device: Such as cpu or cuda:1. null is a GPU if there is one.
        trust_remote_code: Run the Python code of an architecture that transformers lacks.
        answers: Also have each model answer in full. A URL, or a bound on the answers, implies it.
        max_new_tokens: An answer that is longer does not count as ended.
        concurrency: How many requests a server gets at once.
        require: Bounds such as 'ended>=0.98,kl<=0.02'. If a model misses one, the command exits with 3.
    """
    errors.require_positive(windows=windows, seq_len=seq_len, max_new_tokens=max_new_tokens, concurrency=concurrency)
    names = [os.fspath(name) for name in (dense, *([models] if isinstance(models, str | os.PathLike) else models))]
    errors.require(names[1:], "Give a model to compare with the dense one.")
    bounds, page = bounds_of(require, FIGURES), Path(output).expanduser() if output else None
    if page:
        require_replaceable(page)
    answers = answers or any(map(is_url, names)) or any(bound.figure in SHARES for bound in bounds)
    with as_in_a_command():
        judge = _Judge(names, named_device(device), trust_remote_code, max_new_tokens, concurrency)
        about = judge.prepare(text, windows, seq_len, answers)
        first, *found = (judge.judged(name, is_dense=not number) for number, name in enumerate(names))
    unmet = [words for model in found for bound in bounds if (words := bound.missed_by(model.name, model.figures()))]
    tokens = int(judge.scorer.scored.sum()) if judge.scorer else 0
    result = Comparison(first, found, tokens, about, len(judge.questions), unmet, page)
    if page:
        result.write(page)
    return result


class _Judge:
    """The dense model is the first of the `names`."""

    def __init__(self, names: list[str], device: torch.device, trusted: bool, count: int, concurrency: int) -> None:
        self._names, self._device, self._trusted, self._progress = names, device, trusted, Progress()
        self._count, self._concurrency, self._dtype = count, concurrency, None
        self._servers = {name: Server(name) for name in names if is_url(name)}
        self._files = [name for name in names if name not in self._servers]
        self.scorer: Scorer | None = None
        self.questions: list[Question] = []

    def prepare(self, text: str | None, windows: int, seq_len: int | None, answers: bool) -> str:
        """The windows to score and the questions. Gives words for the former."""
        given, dense, about = questions_in(text, windows) if text else [], self._names[0], ""
        tokenizers = {name: load_tokenizer(name, self._trusted) for name in self._files if answers}
        for name, tokenizer in tokenizers.items():
            errors.require(tokenizer.chat_template, f"{name} has no chat template, so it cannot answer questions.")
        if answers and text and not given:
            self._progress.notice(
                "The given text has no chat with a user's turn, so the dense model makes up questions."
            )
        longest = min((context_of(name, self._trusted) for name in self._files), default=2**62)
        if dense in self._servers:
            self.questions = given or made_up_by(self._servers[dense], windows, self._progress)
        else:
            source = SourceModel(dense, self._trusted)
            self._dtype = compute_dtype(source.skeleton.dtype, self._device)  # type: ignore[assignment]
            self.scorer = Scorer(source, self._files[1:], seq_len, self._progress) if self._files[1:] else None
            if (self.scorer and text is None) or (answers and not given):
                writer = writer_for(
                    source, find_structure(source.model), Processes(self._device), None, self._progress.say
                )
            if answers:
                self.questions = given or made_up(writer, source.tokenizer, windows, longest // 2, self._progress)
            if self.scorer and text is None:
                about = "its own answers"
                self.scorer.take_own_answers(writer, windows)
            elif self.scorer and source.tokenizer.chat_template and (chats := [one for one in given if one.reference]):
                about = "the answers in the given chats"
                self.scorer.take_chats(chats)
            elif self.scorer and text:
                about = "the given text"
                self.scorer.take_text(text, windows)
        self._count, asked = min(self._count, longest // 2), self.questions
        self.questions = [
            one for one in asked if all(len(question_ids(one, t)) + self._count <= longest for t in tokenizers.values())
        ]
        errors.require(self.questions or not answers, "No question leaves room for its answer; lower --max_new_tokens.")
        if len(self.questions) < len(asked):
            self._progress.notice(
                f"{len(asked) - len(self.questions)} questions leave no room for an answer, and are not asked."
            )
        return about

    def judged(self, name: str, is_dense: bool) -> Compared:
        found: dict[str, Any] = {}
        if server := self._servers.get(name):
            answers, speed = server.answer(self.questions, self._count, self._concurrency, self._progress)
            found |= speed._asdict()
        else:
            model, found["bytes"] = loaded(name, self._trusted, self._dtype, self._device)
            if self.scorer and is_dense:
                self.scorer.keep_dense(model)
            elif self.scorer:
                found |= self.scorer.score(name, model)
            answers = self._answers(name, model)
        if is_dense:
            self._dense_answers = answers
        differing = _most_different(self.questions, self._dense_answers, answers)
        return Compared(
            name, **found, shares=shares_of(answers, self._dense_answers, self.questions), differing=differing
        )

    def _answers(self, name: str, model: WorkingModel) -> list[Answer]:
        """By its own template and its own stop tokens."""
        if not self.questions:
            return []
        tokenizer = load_tokenizer(name, self._trusted)
        prompts = [question_ids(question, tokenizer) for question in self.questions]
        return answers_of(model, tokenizer, prompts, self._count, self._progress, f"Asking {name}")


def _most_different(
    questions: Sequence[Question], dense: Sequence[Answer], ours: Sequence[Answer]
) -> tuple[tuple[str, str, str], ...]:
    """Those that no longer end or parse come first."""
    ranked = []
    for question, theirs, answer in zip(questions, dense, ours, strict=True):
        if answer != theirs and not (answer.agrees_with(theirs) and answer.ended == theirs.ended):
            broken = (theirs.ended and not answer.ended) + bool(theirs.value and not answer.value)
            likeness = difflib.SequenceMatcher(None, str(theirs).split(), str(answer).split()).ratio()
            ranked.append((likeness - broken, str(question.turns[-1]["content"]), str(theirs), str(answer)))
    return tuple(row[1:] for row in sorted(ranked)[:_SHOWN])
