"""The memory and disk that a run needs, from shapes alone. The run divides its memory by the same figures."""

import contextlib
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any

from zssvd_pl.compression.calibration.generation import generated_at_once
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.phases import Footprint, Phase, windows_for
from zssvd_pl.compression.plan.statistics import RequiredStatistics, saved_size
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.model.passes.head import chunk_tokens
from zssvd_pl.model.passes.statistics import statistic_key
from zssvd_pl.model.structure.targets import Structure, Target

_PROCESS = 500_000_000  # Python, the libraries and the tokenized text
_SHARE_OF_DEVICE = 0.9  # the rest is for the allocator's gaps and the kernels' own memory
_SHARE_OF_HOST = 0.7
_FUSED_ATTENTION = ("cpu", "cuda", "xpu")  # elsewhere attention holds a number for each pair of tokens
_UNBOUNDED = 2**62
_ROUNDING_ON_CPU, _ROUNDING_ON_DEVICE = 2**29, 2**32  # for matrices that are quantized together


@dataclass(frozen=True)
class MemoryPlan:
    """All in bytes, and memory for one process.

    Attributes:
        resident: The targets stay on the device. Otherwise they stay on the host, and blocks are onloaded in turn.
        weights: The model on the device. On a CPU the dense weights are mapped from their files and do not count.
        limit: The working memory beyond that; None if nothing bounds it.
        least: The working memory that cannot be moved elsewhere: one block's turn, or one decomposition.
        peak: The most that is on the device at once.
        device_budget: What the targets, the optimizer's state and the onloaded blocks may take together.
        correction_block: What one block's turn takes of that in a correction.
        activations: What a block keeps of one batch for its backward pass.
        piece: What one sequence takes while text is generated.
        rounding: The room for matrices that are quantized together.
        state: The optimizer's state, and `state_off_device` how much of it does not fit.
        host_budget: The host's RAM for what is offloaded.
        offloaded: The most that is off the device at once, and `spilled` how much of it is in files for want of RAM.
        statistics: The saved statistics.
        outputs: The checkpoints and the exported model.
    """

    resident: bool
    weights: int
    limit: int | None
    least: int
    peak: int
    device_budget: int
    correction_block: int
    activations: int
    piece: int
    rounding: int
    state: int
    state_off_device: int
    host_budget: int
    offloaded: int
    spilled: int
    statistics: int
    outputs: int


class _Shapes:
    """The sizes that the phases are made of. Those of a block are the largest block's."""

    def __init__(
        self,
        model: Any,
        structure: Structure,
        method: Method,
        budget: Budget,
        required: RequiredStatistics,
        work: Workload,
    ) -> None:
        targets, head = [target for target in structure.targets if target.block], model.get_output_embeddings()
        self.width, self.tokens = work.dtype.itemsize, work.seq_len * work.batch_size
        self.blocks, self.window = len(structure.blocks), work.seq_len * head.in_features
        by_block: dict[str, list[Target]] = defaultdict(list)
        for target in targets:
            by_block[target.block].append(target)

        def statistics(some: list[Target]) -> dict[Any, tuple[int, ...]]:
            return {statistic_key(s, t): s.shape(t.rows, t.columns) for t in some for s in required[t.name]}

        self.numbers = sum(target.rows * target.columns for target in targets)
        self.block_numbers = max(sum(t.rows * t.columns for t in some) for some in by_block.values())
        self.statistics = sum(saved_size(kind, shape) for (kind, _), shape in statistics(targets).items())
        self.block_statistics = max(4 * sum(map(math.prod, statistics(some).values())) for some in by_block.values())
        self.bases = 4 * sum(
            min(target.rows, target.columns) ** 2 for target in targets if budget.candidates[target.name].ranks
        )
        self.kept = method.storage.kept_share(budget.expected / self.numbers, budget.itemsize)

        # A block keeps about 1.4 numbers for its backward pass for each that enters or leaves a target.
        ends = max(
            sum((t.rows + t.columns * (t.reads == t.name)) * t.share for t in some) for some in by_block.values()
        )
        self.activations = int(1.4 * ends * self.tokens * self.width)
        pairs = 0
        if work.processes.device.type not in _FUSED_ATTENTION:
            pairs = 4 * _heads(model, head.in_features) * work.seq_len * self.tokens
            self.activations += pairs + 8 * head.in_features * self.tokens
        largest = max(target.rows * target.columns for target in targets)
        logits = 4 * head.out_features * min(self.tokens, chunk_tokens(head.out_features))
        self.passing = max(4 * logits, self.activations // 2 + 2 * pairs)
        longest = max(max(target.rows, target.columns) for target in targets)
        self.fitting = 4 * max(t.columns * (t.columns + 2 * t.rows) for t in targets)  # a Hessian, a drift, a shift
        self.longest, self.largest, self.decomposing = longest, largest, method.storage.encoding_bytes(longest, largest)
        self.decomposing = max(self.decomposing, 16 * budget.dense_embeddings // budget.itemsize)
        (pieces, length), (fixed, per_token) = generated_at_once(work.seq_len), structure.cached_numbers
        self.piece = (fixed + per_token * length + head.out_features) * self.width
        self.generating = pieces * (self.piece + 12 * head.out_features)
        self.pieces = math.ceil(work.generated_windows * work.seq_len / length)
        self.rounding = sum(method.storage.batch_bytes(target.rows, target.columns) for target in targets)


def _heads(model: Any, width: int) -> int:
    with contextlib.suppress(Exception):  # a config may lack the name, or refuse it as it differs between blocks
        return int(model.config.get_text_config().num_attention_heads)
    return max(1, width // 64)


def _phases(
    shapes: _Shapes, method: Method, budget: Budget, work: Workload, activations: int, resident: bool
) -> list[Phase]:
    """The last is the correction, or without one the evaluation of the truncated model."""
    processes, correction, width = work.processes, method.correction, shapes.width
    sharing = processes.count if processes.sharded else 1
    dense = (
        (budget.dense - budget.dense_embeddings)
        // sharing
        * (resident and (processes.device.type != "cpu" or processes.sharded))
    )
    shards = dense * processes.sharded  # FSDP keeps them to the end
    small = shards + budget.expected // sharing * resident
    ready = resident and width == budget.itemsize
    kept_numbers = int(shapes.block_numbers * shapes.kept)
    dense_onload = shapes.block_numbers * width * (not ready and not processes.sharded)
    plain = ready and not processes.sharded and not method.storage.bits and method.storage.layout == "factored"
    small_onload = kept_numbers * width * (not plain)

    windows = partial(windows_for, work)
    gradient, backward = 4 * shapes.block_numbers, any(s.needs_backward for s in method.whitening.statistics)
    calibrating = dense_onload + activations * backward
    phases = [Phase(dense, shapes.block_statistics, calibrating, 0, windows(math.inf), backward, 0, dense_onload)]
    if method.selection.tokens:
        scored = windows(method.selection.tokens)
        phases.append(Phase(dense, gradient, dense_onload + activations, shapes.decomposing, scored, True))
    if states := method.pipeline.states:
        both = dense_onload + small_onload
        phases.append(Phase(dense, shapes.fitting, both, shapes.decomposing, windows(math.inf), states=states))
    phases += [Phase(dense, 0, 0, shapes.decomposing, 0), Phase(small, 0, small_onload, 0, 0)]
    unpacked, blocks = int(shapes.numbers * shapes.kept), (kept_numbers, shapes.block_numbers)
    sizes = shapes.largest, shapes.longest, small_onload, activations, shapes.decomposing
    footprint = Footprint(work, method.storage, budget.expected, small, shards, unpacked, *blocks, *sizes)
    return [*phases, correction.memory(footprint)] if work.iterations else phases


def estimate(
    model: Any,
    structure: Structure,
    method: Method,
    budget: Budget,
    required: RequiredStatistics,
    work: Workload,
    resources: Resources,
) -> MemoryPlan:
    shapes, processes = _Shapes(model, structure, method, budget, required, work), work.processes
    on_cpu, saving = processes.device.type == "cpu", resources.statistics_dir is not None
    activations, passing = shapes.activations, shapes.passing
    if resources.activation_checkpointing:
        activations, passing = shapes.window * work.batch_size * shapes.width, passing + activations
    generating = shapes.generating * bool(work.generated_windows)
    other = (budget.other + budget.dense_embeddings) * (
        not on_cpu or processes.sharded or shapes.width != budget.itemsize
    )
    other = (other + budget.dense_embeddings) * shapes.width // budget.itemsize  # with their unpacked codes
    fewest = 1 if structure.separable else shapes.blocks  # in a group

    for resident in (True, False):
        phases = _phases(shapes, method, budget, work, activations, resident)
        targets = max(phase.targets for phase in phases)
        least = max(generating, *(max(s.sums + fewest * s.passing + passing, s.sums + s.beside) for s in phases))
        free = None
        if (size := resources.device_memory) is not None:
            free = _SHARE_OF_HOST * (size - other - targets) if on_cpu else _SHARE_OF_DEVICE * size - other - targets
        if free is None or least <= free or on_cpu or processes.sharded:
            break
    limit = min((max(0, int(bound)) for bound in (resources.memory_limit, free) if bound is not None), default=None)
    scratch = max(passing, *(phase.beside for phase in phases))
    room = _UNBOUNDED if limit is None else targets + limit - scratch

    teacher = (work.windows + work.generated_windows) * shapes.window * budget.itemsize
    statistics = shapes.statistics + shapes.bases + teacher * (method.correction.needs_teacher and work.iterations > 0)
    always_offloaded = statistics // processes.count * (not saving) + budget.expected * (not resident)
    spare = max(0, room - phases[0].targets)
    rounding = min(shapes.rounding, spare, _ROUNDING_ON_CPU if on_cpu else _ROUNDING_ON_DEVICE)
    if generating:  # blocks stay ready, and more pieces go together, as far as there is room
        more = phases[0].passing_weights * shapes.blocks + (0 if resident else shapes.pieces * shapes.piece)
        generating += min(spare, more)
    quantizing = shapes.decomposing + rounding + (always_offloaded if on_cpu and limit is None else 0)
    peak, offloaded, off_device = phases[0].targets + max(generating, quantizing) + (_PROCESS if on_cpu else 0), 0, 0
    for phase in phases:
        turn = phase.sums + phase.passing
        state = min(phase.state, max(0, room - phase.targets - turn))
        together = min(shapes.blocks, max(fewest, (room - phase.targets - state) // max(1, turn)))
        together = 1 if phase.states else together
        summing = min(together * phase.sums, max(phase.sums, room - phase.targets - state))  # the rest gives way
        working = summing + max(together * phase.passing + passing, phase.beside)
        groups = math.ceil(shapes.blocks / together)
        waiting = 0 if groups == 1 else groups if phase.backward else 1  # states or gradients between two groups
        states = (phase.states or waiting) * phase.windows * shapes.window * shapes.width
        off_device = max(off_device, phase.state - state)
        best = budget.expected // processes.count * (phase is phases[-1] and work.iterations > 0)
        off = always_offloaded + states + phase.state - state + best
        on_device = phase.targets + state + working
        if on_cpu:  # what is offloaded shares the one memory, as far as the limit leaves room
            staying = min(off, max(0, room + scratch - on_device))
            on_device, off = on_device + staying + _PROCESS, off - staying
        peak, offloaded = max(peak, on_device), max(offloaded, off)

    host = resources.host_memory
    host_budget = 0 if on_cpu else _UNBOUNDED if host is None else int(_SHARE_OF_HOST * host) // work.local_processes
    return MemoryPlan(
        resident=resident,
        weights=other + targets,
        limit=limit,
        least=least,
        peak=other + peak,
        device_budget=room,
        correction_block=phases[-1].sums + phases[-1].passing,
        activations=activations,
        piece=shapes.piece,
        rounding=rounding,
        state=phases[-1].state,
        state_off_device=off_device,
        host_budget=host_budget,
        offloaded=offloaded,
        spilled=max(0, offloaded - host_budget),
        statistics=statistics * saving,
        outputs=(work.iterations + 2) * budget.expected
        + (2 if method.format else 1) * (budget.expected + budget.other),
    )
