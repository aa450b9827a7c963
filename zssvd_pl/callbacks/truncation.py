"""The truncation at fit start, and the scores of every iteration."""

import itertools
import math
from typing import Any

from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.allocation.size_search import search_size
from zssvd_pl.compression.compress import Truncator
from zssvd_pl.compression.run import Run
from zssvd_pl.compression.state.journal import has_foreign_layers
from zssvd_pl.data.datamodule import HELD_BACK
from zssvd_pl.evaluation.scores import Scored
from zssvd_pl.report.figures import METRICS
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.sizes import format_size

_SHORTFALL = 0.02  # of the size that was asked for, beyond which the user is told


class Truncation(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        results, plan = run.results, run.plan
        if results.iteration >= 0:
            run.progress.say(f"Resuming after iteration {results.iteration}.")
            return
        results.dense = run.validation.dense_perplexity()
        run.progress.say(f"Dense perplexity: {_listed(results.dense)}")
        teacher = plan.method.correction.needs_teacher and plan.work.iterations > 0
        about = plan.method.describe(), results.fingerprints, results.source_config, results.settings["data"]
        key = digest(*about, plan.work.precision, plan.work.dtype) if trainer.checkpoint_callbacks else ""
        if has_foreign_layers(run.weights.workspace.folder, key):
            run.progress.notice(
                "The finished layers in this folder are not reused: their model, its config, the text or the settings "
                "were different."
            )
        truncator = Truncator(run.calibration, run.weights.original, teacher, key)
        if plan.method.max_kl is not None:
            results.search = search_size(truncator, run.validation, run.record, plan.method.max_kl)
        results.set_running_sum(truncator.truncate_to(run.record.allowed))
        results.expected_loss = truncator.expected_losses()
        results.expert_tokens = run.calibration.expert_tokens()
        stored = run.record.sizes()["model_bytes"] - plan.budget.beside
        if stored < (1 - _SHORTFALL) * run.record.allowed and not results.search:
            run.progress.notice(
                f"The targets take {format_size(stored)}, {1 - stored / run.record.allowed:.1%} less than was allowed: "
                "no larger scheme of any matrix fits."
            )
        _record(trainer, run, run.validation.take("Evaluating the truncated model"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        correction, iteration = run.plan.method.correction, run.results.iteration
        scores = run.validation.take("Evaluating")
        undone = correction.undoes_setbacks and run.best.judged(scores) > run.best.score(iteration)
        if undone:
            judge = correction.judge if run.best.judged(scores) < math.inf else "kl"
            run.best.bring_back()
            run.progress.notice(
                f"Iteration {iteration + 1} raised the held-back {METRICS[judge]} to {scores[judge][HELD_BACK]:.5g} "
                "and was undone; later ones take smaller steps."
            )
        _record(trainer, run, scores, undone)


def _record(trainer: Trainer, run: Run, scores: Scored, undone: bool = False) -> None:
    results = run.results
    results.add_iteration(scores, undone)
    for notice in itertools.chain(*run.weights.processes.gather(list(run.progress.notices))):
        run.progress.notice(notice)  # only its owner sees that a file is damaged
    row = {metric: values for metric, values in results.iterations[-1].items() if metric in scores}
    shown = (f"{METRICS[metric]}: {_listed(values)}" for metric, values in row.items())
    run.progress.say(f"Iteration {results.iteration} {'; '.join(shown)}")
    row["dense_perplexity"] = results.dense
    metrics = {f"{metric}/{name}": value for metric, values in row.items() for name, value in values.items()}
    for logger in trainer.loggers:
        logger.log_metrics({**metrics, "retention": run.record.sizes()["retention"]}, step=results.iteration)
        logger.save()


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.5g}" for name, value in values.items())
