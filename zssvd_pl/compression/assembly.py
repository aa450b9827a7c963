"""Puts the parts of a run together. Only the module, its callbacks and the commands see the whole; a part is given
just the others that it works with."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from torch.distributed.device_mesh import DeviceMesh

from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.state.record import Record
from zssvd_pl.compression.state.results import Results
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.errors import require
from zssvd_pl.model.passes.runner import BlockRunner
from zssvd_pl.model.passes.working import Precision, WorkingModel
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.workspace import Workspace


@dataclass(frozen=True)
class Assembly:
    """The parts that need no text, so a checkpoint and its source are enough for them."""

    plan: Plan
    source: SourceModel
    weights: Weights
    runner: BlockRunner
    record: Record
    results: Results
    progress: Progress

    @classmethod
    def of(
        cls,
        source: SourceModel,
        plan: Plan,
        settings: dict[str, Any],
        progress: Progress,
        folder: Path,
        precision: Precision,
        mesh: DeviceMesh | None,
    ) -> Self:
        """The dense model, ready to be compressed. `settings` go into the record. Collective."""
        processes, memory = plan.work.processes, plan.memory
        require(
            len(set(processes.gather(digest(source.fingerprints, source.settings)))) == 1,
            f"{source.name} differs between the nodes.",
        )
        checkpointing = plan.resources.activation_checkpointing
        model = WorkingModel(source.model, plan.structure, plan.work.dtype, precision, checkpointing, memory.resident)
        if mesh is not None:
            model.shard(mesh, processes.device)
        workspace = Workspace(processes.device, memory.room, memory.host_room, folder)
        weights = Weights(source.model, model, plan.method.storage, processes, workspace)
        runner = BlockRunner(model, processes, workspace, progress, memory.activations)
        for notice in plan.notices:
            progress.notice(notice)
        results = Results(
            settings={"model": settings}, fingerprints=dict(source.fingerprints), source_config=source.settings
        )
        record = Record(results, plan, weights, progress, source.quantized_size)
        return cls(plan, source, weights, runner, record, results, progress)
