"""The terms in which the parts of a method state their memory. All sizes are in bytes, for one process."""

import math
from typing import NamedTuple

from zssvd_pl.algorithm.storage import MatrixShape, Storage
from zssvd_pl.compression.plan.workload import Workload


class Phase(NamedTuple):
    """A part of the run that goes through the blocks.

    Attributes:
        targets: The targets on the device meanwhile.
        sums: A block's sums, and `passing` what else it takes while it is onloaded.
        beside: The scratch memory of the work on a group's sums.
        windows: How many windows' states are offloaded between two groups.
        state: An optimizer's.
        head: What the last group takes more, to onload the head.
    """

    targets: int
    sums: int
    passing: int
    beside: int
    windows: int
    backward: bool = False
    state: int = 0
    head: int = 0


class Footprint(NamedTuple):
    """The compressed model, as a correction finds it. Figures of a block are the largest block's.

    Attributes:
        stored: All targets. `resident` of that is on the device, with FSDP's dense `shards`.
        unpacked: How many numbers their matrices hold, and `block_unpacked` those of a block.
        block_weights: How many weights a dense block has.
        onload: What unpacking a block adds, and `activations` what it keeps for its backward pass.
        encoding: The scratch memory for truncating and rounding the `largest` matrix.
    """

    work: Workload
    storage: Storage
    stored: int
    resident: int
    shards: int
    unpacked: int
    block_unpacked: int
    block_weights: int
    largest: MatrixShape
    onload: int
    activations: int
    encoding: int

    def gradient_pass(self, tokens: float) -> Phase:
        """The gradient of each full matrix on so many tokens, after which the matrix is encoded anew."""
        passing, windows = self.onload + self.activations, windows_for(self.work, tokens)
        return Phase(self.resident, 4 * self.block_weights, passing, self.encoding, windows, backward=True)


def windows_for(work: Workload, tokens: float) -> int:
    """One process's share of those that hold so many tokens."""
    return math.ceil(work.windows_holding(tokens) / work.processes.count)
