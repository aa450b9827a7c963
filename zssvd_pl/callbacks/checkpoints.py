"""One checkpoint for each iteration, from 0, and a copy of the newest as last.ckpt."""

import shutil
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from zssvd_pl.compression.checkpoint import file_name
from zssvd_pl.compression.run import Run
from zssvd_pl.runtime.files import atomic


class Checkpoints(Checkpoint):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.ckpt_path is None:
            self._save(trainer, pl_module._run)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module._run)

    def _save(self, trainer: Trainer, run: Run) -> None:
        path = Path(trainer.default_root_dir, "checkpoints", file_name(run.iteration))
        with run.progress.phase("checkpoints"):
            trainer.save_checkpoint(path, weights_only=False)
            if trainer.is_global_zero:
                with atomic(path.with_name("last.ckpt")) as partial:
                    shutil.copyfile(path, partial)
