"""Truncates at fit start, and records the perplexity of the dense model and of every iteration."""

from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.run import Run
from zssvd_pl.compression.truncation import truncate_model
from zssvd_pl.data.datamodule import HELD_BACK
from zssvd_pl.model.cache import digest
from zssvd_pl.module import ZSSVDModule
from zssvd_pl.runtime.workspace import format_size


class Truncation(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        module: ZSSVDModule = pl_module
        run = module._run
        if run.iteration >= 0:
            run.progress.say(f"Resuming after iteration {run.iteration}.")
            if run.work.iterations > run.iteration:
                run.calibration.add_generated(run.generation)
            return
        run.results.dense = self._dense_perplexity(module)
        run.progress.say(f"Dense perplexity: {_listed(run.results.dense)}")
        run.calibration.add_generated(run.generation)
        teacher = module._optimizer.needs_teacher and run.work.iterations > 0
        running_sum = truncate_model(run.calibration, run.method.selection, run.budget, run.weights.original, teacher)
        run.results.set_running_sum(running_sum)
        if (folder := run.calibration.cache.folder) is not None:
            size = run.calibration.cache.size()
            run.results.statistics = {"folder": str(folder), "bytes": size}
            run.progress.say(f"Statistics: {format_size(size)} in {folder} (--model.save_statistics false keeps none)")
        stored = run.report().sizes["target_bytes"]
        if run.budget.allowed - stored > 0.005 * run.budget.dense:
            run.progress.notice(
                f"The targets take {stored / run.budget.dense:.3f} of their dense size, less than was allowed: "
                "no larger form of any matrix fits."
            )
        self._record(trainer, run, module._validate_now("Evaluating the truncated model"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        module: ZSSVDModule = pl_module
        run = module._run
        perplexity = module._perplexity or module._validate_now("Evaluating")
        module._perplexity = {}
        start = run.results.iterations[-1]["perplexity"]
        undone = module._optimizer.undoes_setbacks and perplexity[HELD_BACK] > start[HELD_BACK]
        if undone:
            run.return_to_best()
            run.progress.notice(
                f"Iteration {run.iteration + 1} raised the held-back perplexity to {perplexity[HELD_BACK]:.5g} and was "
                "undone; later ones take smaller steps."
            )
        self._record(trainer, run, start if undone else perplexity, undone)

    def _dense_perplexity(self, module: ZSSVDModule) -> dict[str, float]:
        run = module._run

        def measure() -> torch.Tensor:
            return torch.tensor(list(module._validate_now("Evaluating the dense model").values()), dtype=torch.float64)

        values = run.calibration.remembered(f"perplexity-{digest(run.results.fingerprints)}", measure)
        return dict(zip(module._data._sets, values.tolist(), strict=True))

    def _record(self, trainer: Trainer, run: Run, perplexity: dict[str, float], undone: bool = False) -> None:
        iteration = run.iteration + 1
        run.results.iterations.append({"iteration": iteration, "perplexity": dict(perplexity), "undone": undone})
        run.progress.say(f"Iteration {iteration} perplexity: {_listed(perplexity)}")
        metrics = {f"perplexity/{name}": value for name, value in perplexity.items()}
        metrics |= {f"dense_perplexity/{name}": value for name, value in run.results.dense.items()}
        for logger in trainer.loggers:
            logger.log_metrics({**metrics, "retention": run.report().sizes["retention"]}, step=iteration)
            logger.save()


def _listed(perplexity: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.5g}" for name, value in perplexity.items())
