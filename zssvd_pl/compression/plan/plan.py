"""The plan of a run: what it compresses, to which size, and what that takes. It needs shapes, and no weights."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.compression.pipelines.base import Basic, Pipeline
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.compression.plan.disk import DiskPlan, disk_for
from zssvd_pl.compression.plan.formats import Format
from zssvd_pl.compression.plan.memory import SHARE_OF_HOST, Estimate, MemoryPlan
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.shapes import Shapes, measure_shapes
from zssvd_pl.compression.plan.statistics import (
    RequiredStatistics,
    drops_input_hessians,
    required_statistics,
    statistics_bytes,
)
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.errors import Caveat, ZSSVDError, require
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.couplings import find_couplings
from zssvd_pl.model.structure.targets import Structure, expert_groups, find_structure
from zssvd_pl.runtime.sizes import format_size
from zssvd_pl.writing.placing import fits_device

_MOST_ON_HOST = 3 * 10**14  # multiplications to write text, or about an hour
_ENOUGH = 8  # calibration tokens for each input channel
_WIDE = 4096  # channels; so little text for a narrower model is a trial run


@dataclass(frozen=True)
class Plan:
    method: Method
    format: Format
    resources: Resources
    work: Workload
    structure: Structure
    budget: Budget
    statistics: RequiredStatistics
    shapes: Shapes
    memory: MemoryPlan
    disk: DiskPlan
    pipeline: Pipeline
    notices: list[str]

    @property
    def needs_teacher(self) -> bool:
        return self.method.correction.needs_teacher and self.work.iterations > 0

    @cached_property
    def drops_input_hessians(self) -> bool:
        return drops_input_hessians(replace(self.method, pipeline=self.pipeline), self.work)

    @property
    def writing_memory(self) -> int | None:
        return self.resources.for_whole_model(self.budget.dense + self.budget.other)

    def saves(self, kind: Statistic) -> bool:
        return kind is not Statistic.INPUT_COVARIANCE or not self.drops_input_hessians

    @classmethod
    def make(
        cls, source: SourceModel, loaded: bool, method: Method, format: Format, resources: Resources, work: Workload
    ) -> "Plan":
        """From the source's weights if they are `loaded`, and else from its skeleton."""
        model, unused = (source.model, source.unused) if loaded else (source.skeleton, {})
        structure = _structure_for(model, method, format, work)
        require(
            method.selection.takes_experts or not expert_groups(structure.targets),
            f"{type(method.selection).__name__} is not defined for routed experts; add --model.exclude '[experts]'.",
        )
        format.check(structure.targets)
        couplings = find_couplings(model, structure) if method.prunes else []
        beside = sum(tensor.nbytes for tensor in unused.values())
        budget = Budget(method, model, structure.targets, format, beside, couplings)
        if reason := method.selection.unsupported_reason(model, structure, budget):
            raise ZSSVDError(reason)
        budget.check_reachable(structure.targets)
        if foreseen := method.selection.foreseen(budget):
            format.require_holds(structure.targets, foreseen)
        notices = [
            *structure.notices,
            *source.notices(),
            *dict.fromkeys(format.notices),
            *_size_notices(source, method, budget),
        ]
        if reason := method.pipeline.unsupported_reason(structure):
            notices.append(Caveat(f"Each matrix is fitted to the dense model's inputs, as {reason}."))
        working = replace(method, pipeline=Basic()) if reason else method

        def within(resources: Resources, work: Workload) -> "Plan":
            required = required_statistics(structure.targets, working, work, resources)
            shapes = measure_shapes(model, structure, working, budget, required, work)
            kept = statistics_bytes(structure, working, budget, work, required, shapes.state)
            saved = kept * (resources.statistics_dir is not None)
            memory = Estimate(shapes, structure, working, budget, work, resources, kept - saved).plan()
            needs = shapes, memory, disk_for(working, budget, work, memory, saved // work.nodes)
            return cls(method, format, resources, work, structure, budget, required, *needs, working.pipeline, notices)

        plan = within(resources, work)
        for reason_against, change in _OPTIONAL:
            if notice := reason_against(plan):
                notices.append(Caveat(notice))
                plan = within(resources, replace(plan.work, **change))
        notices += _text_notices(plan)
        if plan.disk.statistics <= resources.statistics_limit:
            return plan
        notices.append(
            f"The statistics take {format_size(plan.disk.statistics)}, more than --model.statistics_limit, so they "
            "are not saved and a resumed run calibrates again. Raise the limit to keep them."
        )
        return within(replace(resources, statistics_dir=None), plan.work)


def _structure_for(model: Any, method: Method, format: Format, work: Workload) -> Structure:
    options = work.processes.sharded, method.takes_embeddings, method.pipeline.cumulative or method.prunes
    structure = find_structure(model, method.include, method.exclude, *options)
    reasons = format.left_out(structure.targets)
    return find_structure(model, method.include, method.exclude, *options, reasons) if reasons else structure


def _against_correction(plan: Plan) -> str:
    memory, ram = plan.memory, plan.resources.host_memory
    resting = memory.state if plan.work.processes.device.type == "cpu" else memory.state_off_device
    needed = int(resting * plan.work.local_processes / SHARE_OF_HOST)
    if not plan.method.correction.is_optional or ram is None or needed <= ram:
        return ""
    return (
        f"{type(plan.method.correction).__name__} is left out, as it would need {format_size(needed)} of RAM. It gains "
        "a few percent below 3 bits, and little above. --model.correction.skip_below 0 runs it from the disk."
    )


def _against_generation(plan: Plan) -> str:
    work, budget = plan.work, plan.budget
    fits = fits_device(budget.dense + budget.other, plan.structure, budget.itemsize, plan.writing_memory)
    products = plan.shapes.weights * work.generated_windows * work.seq_len
    if fits or work.processes.device.type == "cpu" or products <= _MOST_ON_HOST:
        return ""
    return (
        "No text is generated, as not even a rounded copy of the model fits the device, and the CPU would take hours. "
        "So give calibration text of every kind that matters to you."
    )


_OPTIONAL: list[tuple[Callable[[Plan], str], dict[str, Any]]] = [
    (_against_generation, {"generated_windows": 0}),
    (_against_correction, {"iterations": 0}),
]


def _text_notices(plan: Plan) -> Iterator[str]:
    """Rounding moves its errors to where the text has no inputs, and other text may have some there."""
    work, width = plan.work, max((target.columns for target in plan.structure.targets), default=0)
    per_channel = (work.windows + work.generated_windows) * work.seq_len / max(1, width)
    if plan.method.storage.needs_hessians and width >= _WIDE and 0 < per_channel <= _ENOUGH / 2:
        yield Caveat(
            f"The text has only {per_channel:.2g} tokens for each of the {width} inputs of the widest matrix, so "
            "rounding will overfit it, and the model will forget rare facts. Raise --data.calibration_windows to "
            f"{math.ceil(work.windows * _ENOUGH / per_channel)} or more."
        )


def _size_notices(source: SourceModel, method: Method, budget: Budget) -> Iterator[str]:
    model_bytes = budget.dense + budget.other
    by_bytes = (
        "give the size as --model.target_bytes"
        if method.storage.tables
        else "use --config mixed with --model.target_bytes"
    )
    if 2 * budget.dense < model_bytes:
        fixes = ["loosen --model.include and --model.exclude"] if method.include or method.exclude else []
        if not method.takes_embeddings:
            fixes.append(f"{by_bytes} to compress the embeddings too")
        yield (
            f"The targets are only {budget.dense / model_bytes:.0%} of the model, so it stays above "
            f"{format_size(budget.other)}. To go further, "
            f"{', or '.join(fixes) or 'start from a model without the parts that stay dense'}."
        )
    if source.loses_parts and source.skeleton.config.get_text_config() is source.skeleton.config:
        yield Caveat("Only the language model is read and exported, as --model.text_only is set.")
    if source.quantization:
        size, expected = source.quantized_size, budget.expected + budget.other
        yield Caveat(
            f"The source is quantized with {source.quantization}, and is dequantized first. Retention counts from the "
            f"{format_size(model_bytes)} that this gives."
            + (f" The result will be {expected / size:.0%} of the source's files." if size else "")
            + (f" For a smaller one {by_bytes}." if size and expected >= size else "")
        )
