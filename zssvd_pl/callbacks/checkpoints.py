"""One checkpoint for each iteration, from 0, and a copy of the newest as last.ckpt."""

import contextlib
import shutil
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint

from zssvd_pl.compression.plan.disk import LINKED_FROM
from zssvd_pl.compression.run import Run
from zssvd_pl.compression.state.checkpoint_format import file_name, read_checkpoint, snapshot_of, write_checkpoint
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
                        _copy_or_link(path, partial)
            made.clear()
            if not run.weights.model.resident and trainer.num_nodes == 1:
                run.weights.map_all_from(snapshot_of(read_checkpoint(path, verify=False)))


def _copy_or_link(source: Path, target: Path) -> None:
    """A copy survives damage to the other file, but a large model's is not worth its disk."""
    if source.stat().st_size >= LINKED_FROM:
        with contextlib.suppress(OSError):  # not every file system has links
            return target.hardlink_to(source)
    shutil.copyfile(source, target)
