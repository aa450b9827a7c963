"""Refuses, before the long work, a run that would overwrite another or fill the disk. Ends a broken one well."""

import json
import shutil
import signal
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from zssvd_pl.callbacks.record import resume_command
from zssvd_pl.compression.run import Run
from zssvd_pl.compression.state import journal
from zssvd_pl.compression.state.checkpoint_format import KEY, differences, read_checkpoint
from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.export.base import Exporter
from zssvd_pl.export.folder import FolderExporter, PortableFolder
from zssvd_pl.runtime.files import explained, remove_leftovers
from zssvd_pl.runtime.progress import log
from zssvd_pl.runtime.sizes import format_size


def earlier_outputs(folder: Path, format: str | None) -> list[Path]:
    """All that a run in this format would write over, and any export of another."""
    kinds = [kind for kind in Exporter.known.values() if kind.name in (format, PortableFolder.name)]
    ours = [path for kind in kinds for path in kind.occupied(folder / kind.output)]
    beside = (kind for kind in Exporter.known.values() if kind not in kinds and kind.output != PortableFolder.output)
    marks = [f"{kind.output}/config.json" if issubclass(kind, FolderExporter) else kind.output for kind in beside]
    others = (folder / name for name in (*marks, "results.json", "report.html"))
    return [*sorted(folder.glob("checkpoints/*.ckpt")), *ours, *(path for path in others if path.exists())]


def refuse_overwrite(folder: Path, format: str | None) -> None:
    for found in earlier_outputs(folder, format):
        raise ZSSVDError(
            f"{found} is from an earlier run. Resume it with --ckpt_path, or choose another --trainer.default_root_dir."
        )


def _way_on(trainer: Trainer, module: Any) -> str:
    last = Path(trainer.default_root_dir, "checkpoints", "last.ckpt")
    if trainer.checkpoint_callbacks and last.exists():
        return f"Every finished iteration is saved. Resume with:\n  {resume_command(last.parents[1])}"
    if Path(trainer.default_root_dir, journal.FOLDER).exists():
        return "There is no checkpoint yet. Start the same run again; it goes on after the last finished layer."
    if folder := module.resources.statistics_dir:
        return f"There is no checkpoint yet. Start the same run again; it reuses what is finished in {folder}."
    return "There is no checkpoint yet, and statistics are not saved; start the same run again."


class Guard(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        plan = run.plan
        with plan.work.processes.failing_together():
            if trainer.is_global_zero:
                self._check_folder(Path(trainer.default_root_dir), run, trainer.ckpt_path is not None)
            if trainer.local_rank == 0:
                self._check_disk(trainer, run)
        if not plan.memory.fits:
            run.progress.notice(
                f"One onloaded block or one matrix takes about {format_size(plan.memory.least)}, more than the memory "
                "limit. `zssvd plan` with the same options names those that make it fit."
            )

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt | SIGTERMException) and trainer.is_global_zero:
            log.warning("Interrupted. %s", _way_on(trainer, pl_module))
        launcher = trainer.strategy.launcher  # its processes may wait in a collective operation, until the timeout
        if launcher is not None and isinstance(exception, Exception):
            launcher.kill(signal.SIGTERM if not hasattr(signal, "SIGKILL") else signal.SIGKILL)

    def _check_folder(self, folder: Path, run: Run, resuming: bool) -> None:
        fresh = run.results.iteration < 0
        require(resuming or fresh, "This module is already compressed; pass ckpt_path to continue its run.")
        if not resuming:
            refuse_overwrite(folder, run.plan.method.format)
        elif found := earlier_outputs(folder, run.plan.method.format):
            require(self._is_same_run(folder, run), f"{found[0]} is from another run; set --trainer.default_root_dir.")
        with explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
        remove_leftovers(folder)
        remove_leftovers(folder / "checkpoints")

    def _is_same_run(self, folder: Path, run: Run) -> bool:
        for path in (folder / "results.json", *sorted(folder.glob("checkpoints/*.ckpt"))):
            try:
                if path.suffix == ".json":
                    theirs = json.loads(path.read_text(encoding="utf-8"))
                else:
                    theirs = read_checkpoint(path, verify=False)[KEY]["results"]
                return not differences(theirs, run.results.as_dict(), with_data=True)
            except (OSError, ValueError, KeyError, TypeError):
                continue
        return False

    def _check_disk(self, trainer: Trainer, run: Run) -> None:
        cache, disk, size = run.cache, run.plan.disk, run.plan.budget.expected
        unwritten = run.results.iteration + 1 if trainer.checkpoint_callbacks else run.plan.work.iterations + 1
        needed = disk.run_folder - (unwritten * size if trainer.is_global_zero else disk.outputs)
        demands = [(Path(trainer.default_root_dir), needed)]
        if cache.folder is not None:
            demands.append((cache.folder, max(0, disk.statistics - cache.size())))
        by_disk: dict[int, int] = {}
        for folder, demand in demands:
            existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
            needed = by_disk[existing.stat().st_dev] = by_disk.get(existing.stat().st_dev, 0) + demand
            free = shutil.disk_usage(existing).free
            require(
                needed <= free,
                f"The run needs {format_size(needed)} on the disk of {folder}, which has {format_size(free)} free. "
                "Move --trainer.default_root_dir or --model.statistics_dir, lower --trainer.max_epochs, "
                "or set --model.save_statistics false.",
            )
