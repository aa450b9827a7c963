"""The dense and the exported model's greedy answers to a few prompts, which show loops and garbage that scores hide."""

import copy
import itertools
from typing import Any

from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.checking import keep_dense_answers
from zssvd_pl.compression.run import Run
from zssvd_pl.data.prompts import DEFAULT_PROMPTS, prompt_ids
from zssvd_pl.errors import first_line
from zssvd_pl.model.passes.sampling import greedy
from zssvd_pl.model.source.dense import context_length, stop_ids

_NEW_TOKENS = 40
_AT_ONCE = 8


class DenseAnswers(Callback):
    """Comes before the truncation, while the dense weights are still on the device."""

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        prompts = run.results.settings["data"]["prompts"]
        prompts = DEFAULT_PROMPTS if prompts is None else prompts
        run.results.answers = run.results.answers or copy.deepcopy(run.validation.dense.answers)
        if prompts != [answer["prompt"] for answer in run.results.answers]:
            run.results.answers = [{"prompt": prompt} for prompt in prompts]
            with run.weights.dense():
                _answer(run, "dense")
        for answer in run.results.answers:  # those of an earlier iteration
            answer.pop("model", None)
        run.validation.dense.answers = copy.deepcopy(run.results.answers)
        keep_dense_answers(run, pl_module.questions)


class Answers(Callback):
    """Comes after the export, which picks the iteration."""

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        _answer(pl_module.run, "model")


def _answer(run: Run, role: str) -> None:
    """Collective."""
    if not (answers := run.results.answers):
        return
    try:
        with run.progress.phase("evaluation"), run.on_the_device():
            for start in run.progress.track(range(0, len(answers), _AT_ONCE), "Answering"):
                some = answers[start : start + _AT_ONCE]
                for answer, text in zip(some, _continued(run, [one["prompt"] for one in some]), strict=True):
                    answer[role] = text
    except Exception as error:  # an illustration is not worth a run, whatever a template or a cache objects to
        run.progress.notice(f"The report has no answers, as generating them failed: {first_line(error)}")
        answers.clear()


def _continued(run: Run, prompts: list[str]) -> list[str]:
    model, tokenizer = run.weights.model, run.source.tokenizer
    context = context_length(model.model.config) or 2**30
    count = min(_NEW_TOKENS, context // 2)
    rows = [prompt_ids(prompt, tokenizer, bool(tokenizer.chat_template))[count - context :] for prompt in prompts]
    ends = stop_ids(model.model, tokenizer)
    written = greedy(model, rows, count, ends)
    return [tokenizer.decode(list(itertools.takewhile(lambda token: token not in ends, row))) for row in written]
