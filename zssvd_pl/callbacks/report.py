"""Keeps results.json and report.html up to date."""

import json
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.run import Run
from zssvd_pl.compression.state.checkpoint_format import FORMAT_VERSION
from zssvd_pl.report.pages import run_report
from zssvd_pl.runtime.files import write_text


class Report(Callback):
    """Writes at the start of each epoch, when the iteration before it has its checkpoint, and at the end."""

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        with run.weights.processes.failing_together():  # and so no process returns before the files are there
            if trainer.is_global_zero:
                results = {"format_version": FORMAT_VERSION, **run.report()}
                write_text(Path(trainer.default_root_dir, "results.json"), json.dumps(results, indent=1) + "\n")
                write_text(Path(trainer.default_root_dir, "report.html"), run_report(results))

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.on_train_epoch_start(trainer, pl_module)
