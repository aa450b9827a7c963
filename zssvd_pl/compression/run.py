"""The state of one compression, from its plan to its best iteration."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh

from zssvd_pl.compression import checkpoint as checkpoints
from zssvd_pl.compression.calibration import Calibration
from zssvd_pl.compression.generation import Generation
from zssvd_pl.compression.method import Budget, Method
from zssvd_pl.compression.needs import Resources, Workload, estimate
from zssvd_pl.compression.results import Results, versions
from zssvd_pl.compression.weights import Snapshot, Weights
from zssvd_pl.data.datamodule import HELD_BACK
from zssvd_pl.data.windows import opening
from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.cache import TensorCache, digest
from zssvd_pl.model.source import SourceModel
from zssvd_pl.model.structure import find_structure
from zssvd_pl.model.working import WorkingModel
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.ranks import Ranks
from zssvd_pl.runtime.workspace import Workspace, free_memory

_SHARE_OF_FREE_MEMORY = 0.7


class Run:
    """Constructing one only plans, which a skeleton without weights can do. `build` and `attach` make it usable."""

    def __init__(
        self,
        source: SourceModel,
        model: Any,
        method: Method,
        resources: Resources,
        work: Workload,
        ranks: Ranks,
        progress: Progress,
    ) -> None:
        self.source, self.method, self.resources, self.work = source, method, resources, work
        self.ranks, self.progress = ranks, progress
        self.structure = find_structure(model, method.include, method.exclude, experts=not ranks.sharded)
        self.budget = Budget(method, model, self.structure.targets)
        self.needs = estimate(model, self.structure, method, self.budget, work, resources)
        self.results = Results()
        self._best: tuple[int, Snapshot] | None = None

    def build(
        self, folder: Path, precision: Callable[[], AbstractContextManager[Any]], mesh: DeviceMesh | None
    ) -> None:
        """Read the weights and make the working model. Collective."""
        source, ranks = self.source, self.ranks
        require(len(set(ranks.gather(source.fingerprint))) == 1, f"{source.name} differs between the nodes.")
        self.limit = self.resources.memory_limit or max(
            0, int(_SHARE_OF_FREE_MEMORY * (free_memory(ranks.device, ranks.count) - self.needs.weights))
        )
        self.workspace = Workspace(ranks.device, self.needs.capacity(self.limit), folder)
        checkpointing = self.resources.activation_checkpointing
        self.model = WorkingModel(source.model, self.structure, self.work.dtype, precision, checkpointing)
        if mesh is not None:
            self.model.shard(mesh)
        self.weights = Weights(source.model, self.model, self.method.storage, ranks)
        statistics = self.resources.statistics_dir
        self.results.settings["model"] = {
            "name_or_path": source.name,
            **self.method.describe(),
            "memory_limit": self.resources.memory_limit,
            "activation_checkpointing": checkpointing,
            "statistics_dir": statistics and str(statistics),
            "save_statistics": statistics is not None,
        }
        self.results.fingerprints["model"] = source.fingerprint
        for notice in self.structure.notices:
            self.progress.notice(notice)

    def attach(self, windows: Tensor, sets: dict[str, Tensor], settings: dict[str, Any]) -> None:
        """Give the run its calibration windows and evaluation sets."""
        tokenizer, embeddings = self.source.tokenizer, self.source.model.get_input_embeddings()
        vocabulary = min(len(tokenizer), len(embeddings.weight))
        self.generation = Generation(
            self.work.generated_windows, windows.shape[1], opening(tokenizer), vocabulary, settings["seed"]
        )
        folder = self.resources.statistics_dir
        if folder is not None:
            config = {key: value for key, value in self.source.model.config.to_dict().items() if "name" not in key}
            text = [windows, self.generation] if self.generation.windows else [windows]
            folder /= digest(self.source.fingerprint, config, *text, self.work.dtype, self.work.precision)
        self.calibration = Calibration(
            self.weights,
            self.method.whitening,
            windows,
            torch.ones(len(windows), dtype=torch.bool),
            self.work.batch_size,
            TensorCache(folder, self.workspace),
            self.workspace,
            self.progress,
        )
        self.results.settings["data"] = settings
        self.results.settings["trainer"] = {"max_epochs": self.work.iterations, "precision": self.work.precision}
        evaluation = [part for name, ids in sets.items() if name != HELD_BACK for part in (name, ids)]
        self.results.fingerprints |= {
            "calibration": digest(windows, sets[HELD_BACK]),
            "evaluation": digest(*evaluation),
        }

    @property
    def iteration(self) -> int:
        """The last finished iteration; 0 is the truncation, and -1 comes before it."""
        return len(self.results.iterations) - 1

    def adopt(self, saved: Results) -> None:
        """Continue an earlier record."""
        for name, seconds in saved.seconds.items():
            self.progress.seconds[name] = self.progress.seconds.get(name, 0.0) + seconds
        self.progress.notices = list(dict.fromkeys([*saved.notices, *self.progress.notices]))
        fingerprints = saved.fingerprints | self.results.fingerprints
        self.results = replace(saved, settings=saved.settings | self.results.settings, fingerprints=fingerprints)
        self.results.exported_iteration, self._best = None, None

    def report(self) -> Results:
        """The record, brought up to date."""
        results = self.results
        results.set_layers(self.structure, self.budget, self.weights.forms)
        results.seconds, results.notices = dict(self.progress.seconds), list(self.progress.notices)
        results.versions = versions()
        return results

    def protect_best(self) -> None:
        """Before the weights change, set them aside if no earlier iteration was better."""
        if self._best is None or self._beats(self._best[0]):
            self._best = None  # frees its room for the new one
            self._best = self.iteration, self.weights.snapshot(self.workspace)

    def recover_best(self, folder: Path) -> None:
        """After a resume, find the best iteration among the checkpoints in `folder`."""
        best = self.results.best_iteration(HELD_BACK)
        if self._perplexity(best) == self._perplexity(self.iteration):
            return
        path = folder / checkpoints.file_name(best)
        try:
            checkpoint = checkpoints.read_checkpoint(path)
            usable = checkpoint[checkpoints.KEY]["results"]["iterations"] == self.results.iterations[: best + 1]
        except ZSSVDError:
            usable = False
        if self.ranks.all(usable):
            self._best = best, checkpoints.snapshot_of(checkpoint)
        else:
            self.progress.notice(
                f"Iteration {best} was the best, but cannot be exported: {path} is missing or damaged."
            )

    def return_to_best(self) -> int:
        """Bring back the best weights that are at hand, and give their iteration. Collective."""
        if self._best is None or self._beats(self._best[0]):
            return self.iteration
        self.weights.restore(self._best[1])
        return self._best[0]

    def _beats(self, earlier: int) -> bool:
        return self._perplexity(self.iteration) < self._perplexity(earlier)

    def _perplexity(self, iteration: int) -> float:
        return float(self.results.iterations[iteration]["perplexity"][HELD_BACK])
