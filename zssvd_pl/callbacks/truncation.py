"""The truncation at fit start, and the scores of every iteration."""

import itertools
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.allocation.uniform_check import uniform_notice
from zssvd_pl.compression.compress import compress
from zssvd_pl.compression.run import Run, calibrate_cache, prepare_calibration
from zssvd_pl.compression.state.journal import has_foreign_layers
from zssvd_pl.errors import Caveat, require
from zssvd_pl.evaluation.scores import Scored
from zssvd_pl.report.figures import METRICS
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.sizes import format_size

_SHORTFALL = 0.02  # of the size that was asked for, beyond which the user is told


class Truncation(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        if (iteration := run.results.iteration) >= 0:
            same = run.plan.format.rounds_cache == bool(run.results.cache_scales)
            require(same, "The checkpoint was scored with another --model.kv_cache. Undo that, or start a new run.")
            run.progress.say(f"Resuming after iteration {iteration}.")
            if iteration < run.plan.work.iterations:
                prepare_calibration(run)
            return
        run.results.dense = run.validation.dense_perplexity()
        run.progress.say(f"Dense perplexity: {_listed(run.results.dense)}")
        if run.plan.format.rounds_cache:
            calibrate_cache(run)
        compress(run, _journal_key(run) if trainer.checkpoint_callbacks else "")
        stored = run.measure_sizes()["model_bytes"] - run.plan.budget.beside
        if stored < (1 - _SHORTFALL) * run.allowed and not run.results.search:
            run.progress.notice(
                Caveat(
                    f"The targets take {format_size(stored)}, {1 - stored / run.allowed:.1%} less than was allowed: "
                    "no larger scheme of any matrix fits."
                )
            )
        _record(trainer, run, run.validation.take("Evaluating the truncated model"))
        if notice := uniform_notice(run):
            run.progress.notice(notice)


class Scores(Callback):
    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        scores = pl_module.run.validation.take("Evaluating")
        _record(trainer, pl_module.run, scores, pl_module.run.best.keep_or_undo(scores))


def _journal_key(run: Run) -> str:
    """Stands for the model, the method and the text."""
    results, work = run.results, run.plan.work
    about = run.plan.method.describe(), results.fingerprints, results.source_config, results.settings["data"]
    if has_foreign_layers(
        run.weights.workspace.folder, key := digest(*about, work.precision, work.dtype, work.generated_windows)
    ):
        run.progress.notice(
            "The finished layers in this folder are not reused: their model, its config, the text or the settings "
            "were different."
        )
    return key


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
    trainer.callback_metrics.update({name: torch.tensor(value, device=HOST) for name, value in metrics.items()})
    for logger in trainer.loggers:
        logger.log_metrics({**metrics, "retention": run.measure_sizes()["retention"]}, step=results.iteration)
        logger.save()


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.5g}" for name, value in values.items())
