"""One checkpoint for each iteration, from 0, and a copy of the newest as last.ckpt."""

import shutil
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from zssvd_pl.compression.run import Run
from zssvd_pl.compression.state.checkpoint_format import file_name, write_checkpoint
from zssvd_pl.compression.state.journal import discard_journal
from zssvd_pl.runtime.files import atomic


class Checkpoints(Checkpoint):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.ckpt_path is None:
            self._save(trainer, pl_module.run)
        if trainer.local_rank == 0:
            discard_journal(Path(trainer.default_root_dir))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._save(trainer, pl_module.run)

    def _save(self, trainer: Trainer, run: Run) -> None:
        path = Path(trainer.default_root_dir, "checkpoints", file_name(run.results.iteration))
        with run.progress.phase("checkpoints"):
            made: list[dict[str, Any]] = []  # on process 0. Lightning would write it while the others wait at a barrier
            trainer.save_checkpoint(path, weights_only=False, storage_options=made)
            with run.weights.processes.failing_together():
                for checkpoint in made:
                    write_checkpoint(checkpoint, path)
                    with atomic(path.with_name("last.ckpt")) as partial:
                        shutil.copyfile(path, partial)
