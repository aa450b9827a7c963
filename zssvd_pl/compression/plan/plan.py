"""The plan of a run: what it compresses, to which size, and what that takes. It needs shapes, and no weights."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from zssvd_pl.compression.pipelines.base import Basic, Pipeline
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.compression.plan.formats import Format
from zssvd_pl.compression.plan.memory import MemoryPlan, estimate
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.statistics import RequiredStatistics, required_statistics
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.errors import require
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import Structure, expert_groups, find_structure
from zssvd_pl.runtime.sizes import format_size


@dataclass(frozen=True)
class Plan:
    method: Method
    resources: Resources
    work: Workload
    structure: Structure
    budget: Budget
    statistics: RequiredStatistics
    memory: MemoryPlan
    pipeline: Pipeline
    notices: list[str]

    @property
    def needs_teacher(self) -> bool:
        return self.method.correction.needs_teacher and self.work.iterations > 0

    @classmethod
    def make(
        cls, source: SourceModel, loaded: bool, method: Method, format: Format, resources: Resources, work: Workload
    ) -> "Plan":
        """From the source's weights if they are `loaded`, and else from its skeleton."""
        model, unused = (source.model, source.unused) if loaded else (source.skeleton, {})
        structure = find_structure(
            model,
            method.include,
            method.exclude,
            work.processes.sharded,
            method.takes_embeddings,
            method.pipeline.cumulative,
        )
        require(
            method.selection.takes_experts or not expert_groups(structure.targets),
            f"{type(method.selection).__name__} is not defined for routed experts; add --model.exclude '[experts]'.",
        )
        format.check(structure.targets)
        budget = Budget(method, model, structure.targets, format, sum(tensor.nbytes for tensor in unused.values()))
        notices = [
            *structure.notices,
            *source.notices(),
            *dict.fromkeys(format.notices),
            *_size_notices(source, method, budget),
        ]
        if reason := method.pipeline.unsupported_reason(structure):
            notices.append(f"Each matrix is fitted to the dense model's inputs, as {reason}.")
        working = replace(method, pipeline=Basic()) if reason else method

        def within(resources: Resources) -> "Plan":
            required = required_statistics(structure.targets, working, work, resources)
            memory = estimate(model, structure, working, budget, required, work, resources)
            return cls(method, resources, work, structure, budget, required, memory, working.pipeline, notices)

        plan = within(resources)
        if plan.memory.statistics // work.nodes <= resources.statistics_limit:
            return plan
        notices.append(
            f"The statistics take {format_size(plan.memory.statistics)}, more than --model.statistics_limit, so they "
            "are not saved and a resumed run calibrates again. Raise the limit to keep them."
        )
        return within(replace(resources, statistics_dir=None))


def _size_notices(source: SourceModel, method: Method, budget: Budget) -> Iterator[str]:
    model_bytes = budget.dense + budget.other
    if 2 * budget.dense < model_bytes:
        fixes = ["loosen --model.include and --model.exclude"] if method.include or method.exclude else []
        if not method.takes_embeddings:
            fixes.append("use --config mixed with --model.target_bytes to compress the embeddings too")
        yield (
            f"The targets are only {budget.dense / model_bytes:.0%} of the model, so it stays above "
            f"{format_size(budget.other)}. To go further, "
            f"{', or '.join(fixes) or 'start from a model without the parts that stay dense'}."
        )
    if source.loses_parts and source.skeleton.config.get_text_config() is source.skeleton.config:
        yield "Only the language model is read and exported, as --model.text_only is set."
    if source.quantization:
        size, expected = source.quantized_size, budget.expected + budget.other
        yield (
            f"The source is quantized with {source.quantization}, and is dequantized first. Retention counts from the "
            f"{format_size(model_bytes)} that this gives."
            + (f" The result will be {expected / size:.0%} of the source's files." if size else "")
            + (" For a smaller one use --config mixed with --model.target_bytes." if size and expected >= size else "")
        )
