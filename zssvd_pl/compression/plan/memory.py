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
from zssvd_pl.writing.placing import fits_device, writing_bytes

PROCESS = 500_000_000  # Python, the libraries and the tokenized text
SHARE_OF_HOST = 0.7
_SHARE_OF_DEVICE = 0.9  # the rest is for the allocator's gaps and the kernels' own memory
_UNBOUNDED = 2**62
_MOST_STATES, _FEWEST_STATES = 4, 2  # of each window, for both models: at a block's start, and perhaps within it
_MLP_STATES = 2  # the inputs and outputs of one that is trained
_ROUNDING_ON_CPU, _ROUNDING_ON_DEVICE = 2**29, 2**32  # for matrices that wait to be quantized together

_Demand = tuple[int, int]  # bytes on the device, and those that wait off it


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
        scratch: What is kept free beside them.
        correction_block: What one onloaded block takes of the budget in a correction.
        activations: What a block keeps of one batch for its backward pass.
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
    correction_block: int
    activations: int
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


class Estimate:
    """`unsaved` are the statistics that have no files of their own. It first finds where the model rests, and the room
    that this leaves; each period of the run then has its demands on that."""

    def __init__(
        self,
        shapes: Shapes,
        structure: Structure,
        method: Method,
        budget: Budget,
        work: Workload,
        resources: Resources,
        unsaved: int,
    ) -> None:
        if resources.activation_checkpointing:
            shapes = shapes._replace(
                activations=shapes.state * work.batch_size, passing=shapes.passing + shapes.activations
            )
        self._shapes, self._structure, self._budget, self._work = shapes, structure, budget, work
        self._resources, self._unsaved = resources, unsaved // work.processes.count
        self._on_cpu = work.processes.device.type == "cpu"
        self._fewest = 1 if structure.separable else shapes.blocks  # in a group
        for self._resident in (True, False):
            self._phases = _phases(shapes, structure, method, budget, work, self._resident)
            free = self._place()
            if free is None or self._least <= free or self._on_cpu or work.processes.sharded:
                break
        bounds = (max(0, int(bound)) for bound in (resources.memory_limit, free) if bound is not None)
        self._limit = min(bounds, default=None)
        self._scratch = max(shapes.passing, *(phase.beside for phase in self._phases.all()))
        self._room = _UNBOUNDED if self._limit is None else self._targets + self._limit - self._scratch
        ram = _UNBOUNDED if resources.host_memory is None else SHARE_OF_HOST * resources.host_memory
        self._host_budget = 0 if self._on_cpu else max(0, int(ram) // work.local_processes - self._resting)

    def plan(self) -> MemoryPlan:
        budget, last, room = self._budget, self._phases.last, self._room
        rounding, states, compressing = self._compressing()
        best = budget.expected // self._work.processes.count if self._resident and self._work.iterations else 0
        last_device, last_waiting = self._demands(last)
        periods = [
            self._period(*map(self._demands, self._phases.calibrating)),
            self._period(*compressing),
            self._period(self._demands(self._phases.evaluating), (last_device, last_waiting + best)),
        ]
        peaks, hosts, spills = zip(*periods, strict=True)
        returned = 0 if self._on_cpu else self._other + (budget.expected if self._resident else 0)  # for the export
        return MemoryPlan(
            resident=self._resident,
            weights=self._other + self._targets,
            limit=self._limit,
            least=self._least,
            peak=max(self._other + max(peaks), self._writing()),
            host=max(*hosts, self._resting + best + returned + budget.repacked),
            device_budget=room,
            scratch=self._scratch,
            correction_block=last.sums + last.passing,
            activations=self._shapes.activations,
            rounding=rounding,
            state=last.state,
            state_off_device=last.state - self._state_on_device(last),
            states=states,
            host_budget=self._host_budget,
            spills=Spills(*spills),
        )

    def _place(self) -> float | None:
        """Counts what rests on the device and what cannot leave it. Gives the memory that is free beside the first."""
        shapes, budget, width, phases = self._shapes, self._budget, self._work.dtype.itemsize, self._phases.all()
        copied = not self._on_cpu or self._work.processes.sharded or width != budget.itemsize
        unpacked = budget.dense_embeddings * width // budget.itemsize
        outside = (budget.other + budget.dense_embeddings) * width // budget.itemsize if copied else 0
        self._other, self._resting = (outside + unpacked, 0) if self._resident else (outside - shapes.movable, unpacked)
        self._targets = max(phase.targets for phase in phases)
        passes = (p.sums + max(self._fewest * p.passing + p.head + shapes.passing, p.beside) for p in phases)
        self._least = max(*passes, shapes.embedding)
        if (size := self._resources.device_memory) is None:
            return None
        held = self._other + self._targets
        return SHARE_OF_HOST * (size - held) if self._on_cpu else _SHARE_OF_DEVICE * size - held

    def _writing(self) -> int:
        """Text is generated before anything else is on the device."""
        budget, width = self._budget, self._work.dtype.itemsize
        dense = budget.dense + budget.other
        memory = self._resources.for_whole_model(dense)
        if not self._work.generated_windows:
            return 0
        if self._on_cpu:
            copy = 0 if width == budget.itemsize else dense * width // budget.itemsize
            return PROCESS + writing_bytes(copy, self._shapes.generating, True, memory)
        fits = fits_device(dense, self._structure, budget.itemsize, memory)
        return writing_bytes(dense, self._shapes.generating, False, memory) if fits else 0

    def _compressing(self) -> tuple[int, StatePolicy, list[_Demand]]:
        """The budget for rounding, where the windows' states wait, and the demands of the embeddings and the blocks."""
        shapes, budget, fitting = self._shapes, self._budget, self._phases.fitting
        spare, one = max(0, self._room - self._targets), fitting.windows * shapes.state
        rounding = min(max(0, shapes.batching - 1), spare, _ROUNDING_ON_CPU if self._on_cpu else _ROUNDING_ON_DEVICE)
        encoding = max(shapes.encoding, min(shapes.batching, shapes.encoding + rounding))
        working, most = max(fitting.passing + shapes.passing, encoding, shapes.training), _MOST_STATES * one
        on_device = not self._on_cpu and most <= spare + self._scratch - max(working, shapes.embedding)
        keeps_all = on_device or most <= (spare if self._on_cpu else self._host_budget)
        states = StatePolicy(_MOST_STATES if keeps_all else _FEWEST_STATES, on_device)
        results = 0 if self._resident else budget.expected
        waiting = (0 if on_device else states.kept) + (_MLP_STATES if shapes.training else 0)
        embeddings = self._targets + shapes.embedding, results * budget.dense_embeddings // budget.dense
        blocks = self._targets + working + (most if on_device else 0), one * waiting if one else results
        return rounding, states, [embeddings, blocks]

    def _state_on_device(self, phase: Phase) -> int:
        return min(phase.state, max(0, self._room - phase.targets - phase.sums - phase.passing))

    def _demands(self, phase: Phase) -> _Demand:
        state = self._state_on_device(phase)
        available = self._room - phase.targets - state
        host = max(0, available) if self._on_cpu else self._host_budget
        device, waiting = _grouped(phase, self._shapes, self._fewest, available, host)
        return phase.targets + state + device, waiting + phase.state - state

    def _period(self, *demands: _Demand) -> tuple[int, int, int]:
        """The most that is on the device, in the host's RAM beside that, and in files."""
        found = []
        for device, waiting in demands:
            waiting += self._unsaved
            if self._on_cpu:
                staying = min(waiting, max(0, self._room + self._scratch - device))
                found.append((device + staying + PROCESS, 0, waiting - staying))
            else:
                staying = min(waiting, self._host_budget)
                found.append((device, staying + self._resting, waiting - staying))
        peak, host, spill = map(max, zip(*found, strict=True))
        return peak, host, spill
