"""The memory that a run needs, from shapes alone. The run divides its memory by the same figures."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.phases import Footprint, Phase, windows_for
from zssvd_pl.compression.plan.shapes import Shapes
from zssvd_pl.compression.plan.statistics import drops_input_hessians
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.model.passes.runner import state_stride
from zssvd_pl.model.passes.side_by_side import StatePolicy
from zssvd_pl.model.structure.targets import Structure

PROCESS = 500_000_000  # Python, the libraries and the tokenized text
SHARE_OF_HOST = 0.7
_SHARE_OF_DEVICE = 0.9  # the rest is for the allocator's gaps and the kernels' own memory
_UNBOUNDED = 2**62
_ROUNDING_ON_CPU, _ROUNDING_ON_DEVICE = 2**29, 2**32  # for matrices that wait to be quantized together


class Spills(NamedTuple):
    """What waits in files for want of RAM: before any matrix is compressed, while they are, and in the epochs."""

    calibrating: int
    compressing: int
    correcting: int


@dataclass(frozen=True)
class MemoryPlan:
    """All in bytes, and for one process.

    Attributes:
        resident: The model stays on the device. Otherwise it rests on the host, and blocks are onloaded in turn.
        weights: The model on the device. On a CPU the dense weights are mapped from their files and do not count.
        limit: The working memory beyond that; None if nothing bounds it.
        least: The working memory that cannot be moved elsewhere: for one onloaded block, or for one matrix.
        peak: The most that is on the device at once, and `host` in the host's RAM beside that.
        device_budget: What the targets, the optimizer's state and the onloaded blocks may take together.
        scratch: What is kept free beside them, and `generating` what is enough for that while text is generated.
        correction_block: What one onloaded block takes of the budget in a correction.
        activations: What a block keeps of one batch for its backward pass.
        piece: What one sequence takes while text is generated.
        rounding: The budget for matrices that wait to be quantized together.
        state: The optimizer's state, and `state_off_device` how much of it does not fit.
        host_budget: The host's RAM for what is offloaded.
    """

    resident: bool
    weights: int
    limit: int | None
    least: int
    peak: int
    host: int
    device_budget: int
    scratch: int
    generating: int
    correction_block: int
    activations: int
    piece: int
    rounding: int
    state: int
    state_off_device: int
    states: StatePolicy
    host_budget: int
    spills: Spills

    @property
    def fits(self) -> bool:
        return self.limit is None or self.least <= self.limit


class _Phases(NamedTuple):
    """`last` is the correction, or without one the evaluation."""

    calibrating: list[Phase]
    fitting: Phase
    evaluating: Phase
    last: Phase

    def all(self) -> list[Phase]:
        return [*self.calibrating, self.fitting, self.evaluating, self.last]


def _phases(
    shapes: Shapes, structure: Structure, method: Method, budget: Budget, work: Workload, resident: bool
) -> _Phases:
    processes, width, activations = work.processes, work.dtype.itemsize, shapes.activations
    sharing = processes.count if processes.sharded else 1
    held = resident and (processes.device.type != "cpu" or processes.sharded)
    dense = (budget.dense - budget.dense_embeddings) // sharing * held
    shards = dense * processes.sharded  # FSDP keeps them to the end
    small = shards + budget.expected // sharing * resident
    ready, kept = resident and width == budget.itemsize, int(shapes.block_weights * shapes.kept)
    plain = ready and not processes.sharded and not method.storage.bits and method.storage.layout == "factored"
    dense_onload = shapes.block_weights * width * (not ready and not processes.sharded)
    onload, head = kept * width * (not plain), shapes.head * (not resident)
    heads = head * (2 if budget.dense_embeddings else 1)

    backward, priced = any(kind.needs_backward for kind in method.whitening.statistics), not method.selection.tokens
    windows = windows_for(work, method.pipeline.dense_tokens(structure) or math.inf)
    beside = max(0, shapes.streaming - shapes.statistics) * drops_input_hessians(method, work)
    calibrating = [
        Phase(dense, shapes.statistics, dense_onload + activations * backward, beside, windows, backward, head=head),
        Phase(dense, 0, 0, shapes.pricing, 0),
    ]
    if not priced:
        passing, windows = dense_onload + activations, windows_for(work, method.selection.tokens)
        calibrating.append(Phase(dense, 4 * shapes.block_weights, passing, shapes.pricing, windows, True, head=head))
    fitting = Phase(dense, 0, 0, shapes.encoding, 0)
    if method.pipeline.pairs_models:
        count = method.pipeline.window_count(structure, work.windows + work.generated_windows, work.seq_len)
        together = min(count, method.pipeline.batch_size(structure, work.batch_size, work.seq_len))
        larger = shapes.passing * max(0, together - work.batch_size) // work.batch_size
        passing = shapes.fitting + dense_onload + onload + larger
        fitting = Phase(dense, 0, passing, max(shapes.encoding, shapes.training), math.ceil(count / processes.count))
    sizes = kept, shapes.block_weights, shapes.largest, onload, activations, shapes.encoding
    footprint = Footprint(
        work, method.storage, budget.expected, small, shards, int(shapes.weights * shapes.kept), *sizes
    )
    evaluating = Phase(small, 0, onload, 0, 0, head=heads)
    last = method.correction.memory(footprint)._replace(head=heads) if work.iterations else evaluating
    return _Phases(calibrating, fitting, evaluating, last)


def _grouped(phase: Phase, shapes: Shapes, fewest: int, budget: int, host: int) -> tuple[int, int]:
    """What a phase's passes take of the device beside its targets and state, and the states that wait off it."""
    block, working, together = max(1, phase.sums + phase.passing), 0, 1
    for head in (phase.head, 0):
        together = min(shapes.blocks - bool(phase.head and not head), (budget - head) // block)
        together = max(fewest, together)
        sums = min(together * phase.sums, max(phase.sums, budget))  # the rest gives way
        working = max(working, sums + max(together * phase.passing + shapes.passing + head, phase.beside))
    groups, one = math.ceil(shapes.blocks / together), phase.windows * shapes.state
    if not phase.backward or groups == 1:
        return working, one * (groups > 1)
    stride = 1 if groups * one <= host else state_stride(groups)
    return working, one * (math.ceil(groups / stride) + stride - 1 - (stride == 1))


def estimate(
    shapes: Shapes,
    structure: Structure,
    method: Method,
    budget: Budget,
    work: Workload,
    resources: Resources,
    unsaved: int,
) -> MemoryPlan:
    """`unsaved` are the statistics that have no files of their own."""
    processes, on_cpu, width = work.processes, work.processes.device.type == "cpu", work.dtype.itemsize
    if resources.activation_checkpointing:
        shapes = shapes._replace(
            activations=shapes.state * work.batch_size, passing=shapes.passing + shapes.activations
        )
    copied = not on_cpu or processes.sharded or width != budget.itemsize
    unpacked = budget.dense_embeddings * width // budget.itemsize
    outside = (budget.other + budget.dense_embeddings) * copied * width // budget.itemsize
    fewest = 1 if structure.separable else shapes.blocks  # in a group

    for resident in (True, False):
        phases = _phases(shapes, structure, method, budget, work, resident)
        other = outside + unpacked if resident else outside - shapes.movable
        targets, passing = max(phase.targets for phase in phases.all()), shapes.passing
        least = max(p.sums + max(fewest * p.passing + p.head + passing, p.beside) for p in phases.all())
        least, free = max(least, shapes.generating, shapes.embedding), None
        if (size := resources.device_memory) is not None:
            free = SHARE_OF_HOST * (size - other - targets) if on_cpu else _SHARE_OF_DEVICE * size - other - targets
        if free is None or least <= free or on_cpu or processes.sharded:
            break
    limit = min((max(0, int(bound)) for bound in (resources.memory_limit, free) if bound is not None), default=None)
    scratch = max(passing, *(phase.beside for phase in phases.all()))
    room = _UNBOUNDED if limit is None else targets + limit - scratch
    resting = unpacked * (not resident)
    ram = _UNBOUNDED if resources.host_memory is None else SHARE_OF_HOST * resources.host_memory
    host_budget = 0 if on_cpu else max(0, int(ram) // work.local_processes - resting)

    spare, fitting = max(0, room - targets), phases.fitting
    rounding = min(max(0, shapes.batching - 1), spare, _ROUNDING_ON_CPU if on_cpu else _ROUNDING_ON_DEVICE)
    encoding = max(shapes.encoding, min(shapes.batching, shapes.encoding + rounding))
    working, one = max(fitting.passing + passing, encoding, shapes.training), fitting.windows * shapes.state
    on_device = not on_cpu and 4 * one <= spare + scratch - max(working, shapes.embedding)
    states = StatePolicy(4 if on_device or 4 * one <= (spare if on_cpu else host_budget) else 2, on_device)
    results = budget.expected * (not resident)
    off_device = one * (states.kept * (not on_device) + 2 * bool(shapes.training))  # with an MLP's inputs and outputs

    def demands(phase: Phase) -> tuple[int, int]:
        state = min(phase.state, max(0, room - phase.targets - phase.sums - phase.passing))
        available = room - phase.targets - state
        device, waiting = _grouped(phase, shapes, fewest, available, max(0, available) if on_cpu else host_budget)
        return phase.targets + state + device, waiting + phase.state - state

    onloaded = shapes.weights * width * (width != budget.itemsize) if resident else _UNBOUNDED
    onloaded = min(onloaded, shapes.weights * width + shapes.head)
    pieces = shapes.piece * math.ceil(work.generated_windows * work.seq_len / 128) * (not resident)
    generating = min(shapes.generating + onloaded, spare + scratch) if shapes.generating else 0
    generating = min(spare + scratch, generating + pieces) if generating < shapes.generating + onloaded else generating
    last_device, last_waiting = demands(phases.last)
    best = budget.expected // processes.count * (resident and work.iterations > 0)
    periods = [
        [(targets + max(generating, shapes.generating), 0), *map(demands, phases.calibrating)],
        [
            (targets + shapes.embedding, results * budget.dense_embeddings // budget.dense),
            (targets + working + on_device * 4 * one, off_device + results * (not one)),
        ],
        [demands(phases.evaluating), (last_device, last_waiting + best)],
    ]
    peak, host, spills = 0, 0, []
    for period in periods:
        spills.append(0)
        for device, waiting in period:
            waiting += unsaved // processes.count
            staying = min(waiting, max(0, room + scratch - device) if on_cpu else host_budget)
            peak, spills[-1] = max(peak, device + (staying + PROCESS) * on_cpu), max(spills[-1], waiting - staying)
            host = max(host, (staying + resting) * (not on_cpu))
    returned = (other + budget.expected * resident) * (not on_cpu)  # from the device, before the export
    last_block = phases.last.sums + phases.last.passing
    return MemoryPlan(
        resident=resident,
        weights=other + targets,
        limit=limit,
        least=least,
        peak=other + peak,
        host=max(host, resting + best + returned + budget.repacked),
        device_budget=room,
        scratch=scratch,
        generating=shapes.generating,
        correction_block=last_block,
        activations=shapes.activations,
        piece=shapes.piece,
        rounding=rounding,
        state=phases.last.state,
        state_off_device=max(0, phases.last.state - max(0, room - phases.last.targets - last_block)),
        states=states,
        host_budget=host_budget,
        spills=Spills(*spills),
    )
