"""Holds a run's saved statistics while it lasts, and keeps their folder within its size limit."""

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.run import Run
from zssvd_pl.runtime import eviction
from zssvd_pl.runtime.sizes import format_size


class Caching(Callback):
    def __init__(self) -> None:
        self._hold = ExitStack()

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        cache, plan = run.cache, run.plan
        if cache.folder is None:
            return
        with plan.work.processes.failing_together():
            self._hold.enter_context(eviction.holding(cache.folder, run.source.name))
        with plan.work.processes.failing_together():
            if trainer.local_rank == 0:
                coming = max(0, plan.disk.statistics - cache.size())
                for entry in eviction.shrink(cache.folder.parent, plan.resources.statistics_limit, coming):
                    run.progress.say(
                        f"Statistics: deleted {format_size(entry.size)} of {entry.model}, the oldest, "
                        "to stay within --model.statistics_limit"
                    )

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        if (folder := run.cache.folder) is not None:
            size = run.cache.size()
            run.results.statistics = {"folder": str(folder), "bytes": size}
            run.progress.say(f"Statistics: {format_size(size)} in {folder} (`zssvd cache` lists and clears them)")
        self._hold.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self._hold.close()
