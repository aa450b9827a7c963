"""Everything that one run holds, and setting it up."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.distributed.device_mesh import DeviceMesh

from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.calibration.corpus import Corpus
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.state.best import BestIteration
from zssvd_pl.compression.state.results import Results, versions
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.compression.validation import Validation
from zssvd_pl.data.datamodule import HELD_OUT, HELD_OUT_OWN, Text
from zssvd_pl.errors import require
from zssvd_pl.model.passes.cache_rounding import CacheRounding
from zssvd_pl.model.passes.routing import route_around_removed_experts
from zssvd_pl.model.passes.runner import BlockRunner, Measurement
from zssvd_pl.model.passes.working import Precision, WorkingModel
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime import eviction
from zssvd_pl.runtime.batches import share
from zssvd_pl.runtime.cache import TensorCache, digest
from zssvd_pl.runtime.eviction import STATISTICS_FIX
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.workspace import Workspace

_CACHE_WINDOWS = 32


@dataclass
class Run:
    """A checkpoint and its source are enough for the first fields. `attach_text` and `prepare_calibration` add more."""

    plan: Plan
    source: SourceModel
    weights: Weights
    runner: BlockRunner
    results: Results
    progress: Progress
    best: BestIteration
    validation: Validation = field(init=False)
    corpus: Corpus = field(init=False)
    cache: TensorCache = field(init=False)
    calibration: Calibration = field(init=False)
    written: list[tuple[Path, Any]] = field(default_factory=list)  # each export, with its exporter

    @property
    def allowed(self) -> int:
        """The bytes that the targets may take: as planned, or as the search for `max_kl` has found."""
        return int(self.results.search.get("allowed", self.plan.budget.allowed))

    def measure_sizes(self) -> dict[str, float]:
        self.results.set_layers(self.plan.structure, self.plan.budget, self.weights.schemes, self.source.quantized_size)
        return self.results.sizes

    @contextmanager
    def on_the_device(self) -> Iterator[None]:
        """For whole passes of the model, also once Lightning has taken it off. Collective."""
        model, resting = self.weights.model, self.weights.model.device
        model.to(self.weights.processes.device)
        with self.runner.as_many_as_fit():
            yield
        model.to(resting)

    def report(self) -> dict[str, Any]:
        """The results, brought up to date, as plain data."""
        self.measure_sizes()
        self.results.seconds, self.results.notices = dict(self.progress.seconds), list(self.progress.notices)
        self.results.caveats, self.results.versions = list(self.progress.caveats), versions()
        return self.results.as_dict()


def start_run(
    source: SourceModel,
    plan: Plan,
    settings: dict[str, Any],
    progress: Progress,
    folder: Path,
    precision: Precision,
    mesh: DeviceMesh | None,
) -> Run:
    """The dense model, ready to be compressed. `settings` go into the results. Collective."""
    processes, memory = plan.work.processes, plan.memory
    alike = len(set(processes.gather(digest(source.fingerprints, source.settings)))) == 1
    require(alike, f"{source.name} differs between the nodes.")
    checkpointing = plan.resources.activation_checkpointing
    model = WorkingModel(source.model, plan.structure, plan.work.dtype, precision, checkpointing, memory.resident)
    route_around_removed_experts(model, plan.budget.couplings)
    if mesh is not None:
        model.shard(mesh, processes.device)
    workspace = Workspace(processes.device, memory.device_budget, memory.host_budget, folder)
    weights = Weights(source.model, model, plan.method.storage, processes, workspace, plan.drops_input_hessians)
    runner = BlockRunner(model, processes, workspace, progress, memory.activations)
    for notice in (*plan.notices, *plan.method.storage.notices(processes.device)):
        progress.notice(notice)
    results = Results({"model": settings}, dict(source.fingerprints), source.settings)
    return Run(plan, source, weights, runner, results, progress, BestIteration(plan.method, results, weights, progress))


def attach_text(run: Run, text: Text, generated: Tensor | None = None) -> None:
    """The sets to validate on. With calibration text, the results also learn which text this is. Collective."""
    work, own = run.plan.work, {}
    if generated is not None and text.calibration is not None:
        own[HELD_OUT_OWN], generated = generated.tensor_split([len(text.sets[HELD_OUT])])
    run.validation = Validation(run.weights, run.runner, text.sets | own, work.batch_size)
    run.validation.cache = CacheRounding(run.weights.model.model, lambda: run.results.cache_scales)
    if text.calibration is None:
        return
    run.corpus = Corpus.of(text.calibration, generated, torch.cat([text.sets[HELD_OUT], *own.values()]))
    run.cache = TensorCache(_statistics_folder(run), run.weights.workspace, run.progress.notice)
    evaluation = [item for name, ids in text.sets.items() if name != HELD_OUT for item in (name, ids)]
    trainer = {"max_epochs": work.iterations, "precision": work.precision}
    run.results.settings |= {"data": text.settings, "trainer": trainer}
    run.results.fingerprints |= {"calibration": digest(text.calibration, text.sets[HELD_OUT])}
    run.results.fingerprints |= {"evaluation": digest(*evaluation)}


def calibrate_cache(run: Run) -> None:
    """The scales of an FP8 cache, from the dense model on some calibration windows. Collective."""
    processes = run.weights.processes
    batches = share(run.corpus.windows[:_CACHE_WINDOWS], processes, run.plan.work.batch_size)
    with run.weights.dense(), run.validation.cache.measuring() as found:
        list(run.runner.run(Measurement(at_head=lambda *_: None), batches, "calibration"))
    require(found, "This model's attention cannot be watched, so its cache has no scales; leave out --kv_cache.")
    gathered = processes.gather({name: scales.tolist() for name, scales in found.items()})
    run.results.cache_scales = {
        name: list(map(max, zip(*(one[name] for one in gathered), strict=True))) for name in found
    }


def prepare_calibration(run: Run) -> Calibration:
    run.calibration = Calibration(run.plan, run.weights, run.runner, run.corpus, run.cache)
    return run.calibration


def _statistics_folder(run: Run) -> Path | None:
    """Named by all that the statistics depend on."""
    root, work = run.plan.resources.statistics_dir, run.plan.work
    if root is None:
        return None
    for problem in filter(None, work.processes.gather(eviction.write_problem(root))):
        message = f"Cannot save statistics in {root} ({problem}). {STATISTICS_FIX}"
        require(root == eviction.default_folder().absolute(), message)
        run.progress.notice(f"Statistics are not saved, as their default folder cannot be written. {STATISTICS_FIX}")
        return None
    text = run.corpus.windows, run.corpus.held_back
    return root / digest(run.source.fingerprints, run.source.settings, *text, work.dtype, work.precision)
