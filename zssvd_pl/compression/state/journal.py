"""The stages that a truncation has finished, kept in files until the first checkpoint, so that a killed run goes on."""

import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from zssvd_pl.compression.pipelines.base import Stage
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.portable.layout_zssvd import Scheme
from zssvd_pl.runtime.cache import TensorCache
from zssvd_pl.runtime.progress import Progress

FOLDER = "finished-layers"


class Journal:
    """Each process keeps its own layers. `key` stands for all that they depend on; without one, none is kept."""

    def __init__(self, weights: Weights, key: str | None, progress: Progress) -> None:
        self._weights = weights
        self._files = key and TensorCache(weights.workspace.folder / FOLDER / key, weights.workspace, progress.notice)

    def restore(self, stages: Sequence[Stage], schemes: Mapping[str, Scheme]) -> list[Stage]:
        """Bring back the leading stages that are whole, and give the others. Collective."""
        weights, files = self._weights, self._files
        if not files:
            return list(stages)
        finished = [all(target.name in files for target in filter(weights.owns, stage)) for stage in stages]
        count = min(weights.processes.gather([*finished, False].index(False)))
        targets = [target for stage in stages[:count] for target in stage]
        for target in filter(weights.owns, targets):
            tensors = {key: tensor.clone() for key, tensor in files.group(target.name).items()}
            weights.put(target, target.placed(schemes[target.name]), tensors)
            self._map([target])
        weights.publish(targets)
        return list(stages[count:])

    def keep(self, stage: Stage) -> None:
        """Collective."""
        weights, files = self._weights, self._files
        if not files:
            return
        with weights.processes.failing_together():
            for target in filter(weights.owns, stage):
                files.put(target.name, weights.tensors(target))
        self._map(stage)

    def _map(self, targets: Stage) -> None:
        for target in targets:
            if self._files and not self._weights.model.resident and target.name in self._files:
                self._weights.map_from(target, self._files.mapped(target.name))


def has_foreign_layers(run: Path, key: str) -> bool:
    """Whether a run of another source, method or text was killed in this folder. Our keys begin with `key`."""
    return any(not folder.name.startswith(key) for folder in run.glob(f"{FOLDER}/*"))


def discard_journal(run: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(run / FOLDER)
