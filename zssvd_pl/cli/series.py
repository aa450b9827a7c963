"""Runs of several sizes, which share the source, the text, its statistics and the dense model's scores."""

import copy
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.cli import LightningCLI

from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.validation import DenseScores


class Series(Callback):
    """`first` has the source and the data, and `plan` is that of any size.

    Statistics that are not to be saved are kept in `scratch` until `close`, as the sizes must share them.
    """

    def __init__(self, first: LightningCLI, plan: Plan, scratch: Path | None) -> None:
        self._first, self._scores, self._answers = first, DenseScores(), list[dict[str, str]]()
        self._scratch = scratch if plan.resources.statistics_dir is None else None

    def fit(self, cli: LightningCLI, ckpt_path: str | None = None) -> dict[str, Any]:
        """Gives the results."""
        cli.model.source = self._first.model.source
        if self._scratch:
            cli.model.resources = replace(
                cli.model.resources, statistics_dir=self._scratch, statistics_limit=sys.maxsize
            )
        cli.trainer.callbacks.append(self)  # type: ignore[attr-defined]
        cli.trainer.fit(cli.model, datamodule=self._first.datamodule, ckpt_path=ckpt_path, weights_only=True)
        return dict(cli.model.results)

    def close(self) -> None:
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        results = pl_module.run.results
        pl_module.run.validation.dense, results.answers = self._scores, results.answers or copy.deepcopy(self._answers)

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._answers = pl_module.run.results.answers
