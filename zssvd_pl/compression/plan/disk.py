"""The disk that a run needs, from shapes alone."""

from typing import NamedTuple

from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.compression.plan.memory import MemoryPlan
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.workload import Workload

LINKED_FROM = 2_000_000_000  # bytes of a checkpoint, from which last.ckpt is a link to it


class DiskPlan(NamedTuple):
    """In bytes, for one node.

    Attributes:
        statistics: Those that are saved.
        outputs: The checkpoints and the exported models.
        run_folder: The most that it holds at once, with finished layers and what spills from the RAM.
    """

    statistics: int
    outputs: int
    run_folder: int


def disk_for(method: Method, budget: Budget, work: Workload, memory: MemoryPlan, statistics: int) -> DiskPlan:
    size, (calibrating, compressing, correcting) = budget.expected, (work.local_processes * s for s in memory.spills)
    last, journal = size * (size < LINKED_FROM), size * method.pipeline.cumulative
    exports = size + budget.other + (size + budget.beside) * bool(method.format)
    checkpoints = (work.iterations + 1) * size + last
    most = max(calibrating, journal + max(compressing, size + last), checkpoints + max(correcting, exports))
    return DiskPlan(statistics, checkpoints + exports, most)
