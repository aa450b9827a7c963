"""A run's check that its model still answers as the dense one does."""

from collections.abc import Sequence

from zssvd_pl.compression.run import Run
from zssvd_pl.data.datamodule import HELD_OUT
from zssvd_pl.data.questions import question_ids
from zssvd_pl.errors import Caveat
from zssvd_pl.evaluation.answers import Answer, Question, answers_of, shares_of
from zssvd_pl.model.source.dense import context_length

_NEW_TOKENS = 256
_RUINOUS_KL = 1.5  # perplexity is then several times the dense model's
_RUINOUS_SHARE = 0.6  # of the dense model's


def keep_dense_answers(run: Run, questions: Sequence[Question]) -> None:
    """Collective."""
    if questions and not run.validation.dense.whole_answers:
        with run.weights.dense():
            run.validation.dense.whole_answers = _answers(run, _fitting(run, questions))


def check_answers(run: Run, questions: Sequence[Question], iteration: int) -> None:
    """Of the current weights. It also says whether they are plainly ruined. Collective."""
    run.results.answer_shares, questions = {}, _fitting(run, questions)
    if questions:
        with run.validation.cache.rounding():
            both = {"dense": (dense := run.validation.dense.whole_answers), "model": _answers(run, questions)}
        for role, answers in both.items():
            shares = shares_of(answers, dense, questions)
            run.results.answer_shares[role] = {name: list(share) for name, share in shares.items()}
    if ruin := ruin_of(run.results.iterations[iteration], run.results.answer_shares):
        run.progress.notice(Caveat(f"This model is ruined, as {ruin}. Give it a larger size."))


def ruin_of(scores: dict, shares: dict) -> str:
    """From an iteration's scores and the `answer_shares`. Empty unless it is plain."""
    if (kl := scores.get("kl", {}).get(HELD_OUT, 0)) > _RUINOUS_KL:
        return f"its KL is {kl:.2g} nats"
    for name, verb in (("ended", "end"), ("parsed", "parse")):
        if (ours := shares.get("model", {}).get(name)) and ours[2] < _RUINOUS_SHARE * shares["dense"][name][0]:
            return f"only {ours[0]:.0%} of its answers {verb}, and {shares['dense'][name][0]:.0%} of the source's"
    return ""


def _new_tokens(run: Run) -> int:
    return min(_NEW_TOKENS, (context_length(run.source.config) or 2**30) // 4)


def _fitting(run: Run, questions: Sequence[Question]) -> list[Question]:
    """No prompt is longer than a calibration window, for which there is memory."""
    longest = min(
        max(run.plan.work.seq_len, _NEW_TOKENS), (context_length(run.source.config) or 2**30) - _new_tokens(run)
    )
    return [question for question in questions if len(question_ids(question, run.source.tokenizer)) <= longest]


def _answers(run: Run, questions: Sequence[Question]) -> list[Answer]:
    model, tokenizer = run.weights.model, run.source.tokenizer
    prompts = [question_ids(question, tokenizer) for question in questions]
    with run.progress.phase("evaluation"), run.on_the_device():
        room = max(2**13, 4 * run.plan.work.seq_len)
        return answers_of(model, tokenizer, prompts, _new_tokens(run), run.progress, "Answering", room)
