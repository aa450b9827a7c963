"""Writes the chosen iteration: as a Hugging Face folder, and in the run's further format if it has one."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer

from zssvd_pl.compression.checking import check_answers
from zssvd_pl.compression.run import Run
from zssvd_pl.errors import Loss, require
from zssvd_pl.export import in_runtime
from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.export.folder import PortableFolder
from zssvd_pl.report.figures import describe_sizes


class Export(Callback):
    """Chooses the `best` iteration or else the last, and writes it unless the run is only `in_memory`."""

    def __init__(self, best: bool, in_memory: bool) -> None:
        self._best, self._in_memory = best, in_memory

    def on_fit_end(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        kinds = [] if self._in_memory else [PortableFolder.name, run.plan.method.format or PortableFolder.name]
        exporters = [Exporter.named(name)(run.source, run.plan.format.options) for name in dict.fromkeys(kinds)]
        outputs = {Path(trainer.default_root_dir, exporter.output): exporter for exporter in exporters}
        with run.progress.phase("export"):
            best = self._best or run.best.score(run.results.iteration) == math.inf
            iteration = run.best.bring_back() if best else run.results.iteration
            require(
                run.best.score(iteration) < math.inf,
                f"Iteration {iteration} breaks --model.max_kl and no earlier one is at hand; export iteration 0.",
            )
            check_answers(run, pl_module.questions, iteration)
            if outputs:
                write_outputs(run, iteration, outputs)
        run.results.exported_iteration = iteration
        run.progress.say(describe_sizes(run.measure_sizes()))
        why = "the best on held-out calibration text" if best else "the last"
        run.progress.say(f"{'Exported' if outputs else 'Took'} iteration {iteration}, {why}.")
        run.written = list(outputs.items())
        say_commands(run, outputs)


def write_outputs(run: Run, iteration: int, outputs: Mapping[Path, Exporter]) -> None:
    """Write the current weights. Collective."""
    snapshot, processes = run.weights.gather(), run.weights.processes
    for exporter in outputs.values():
        exporter.require_holds(run.weights.targets, run.weights.schemes)
    probes = {path: _probe(run, exporter) for path, exporter in outputs.items()}
    with processes.failing_together():
        for path, exporter in outputs.items() if processes.index == 0 else ():
            exporter.write(Compressed(snapshot, run.report(), iteration, processes.device, probes[path]), path)
            for notice in exporter.notices:
                run.progress.notice(notice)


def _probe(run: Run, exporter: Exporter) -> in_runtime.Probe | None:
    """None too if a setting that the runtime passes over has been accepted."""
    differs = any(isinstance(one, Loss) for one in exporter.notices)
    wanted = exporter.checked_by and not differs and in_runtime.WORD not in exporter.options.accept
    return in_runtime.probe_for(run, exporter.checked_by) if wanted else None


def say_commands(run: Run, outputs: Mapping[Path, Exporter]) -> None:
    """Only the process that wrote the files knows their names."""
    for path, exporter in outputs.items() if run.weights.processes.index == 0 else ():
        if commands := exporter.commands(str(path)):
            run.progress.say("\n  ".join([f"Run {path} with:", *commands]))
