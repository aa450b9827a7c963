"""The windows that a run calibrates on: the given ones, and among them any that the dense model writes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.compression.calibration.generation import Generation, interleave
from zssvd_pl.compression.plan.memory import MemoryPlan
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.model.passes.runner import BlockRunner
from zssvd_pl.runtime.cache import TensorCache
from zssvd_pl.runtime.devices import HOST


class Corpus(NamedTuple):
    """Token ids [windows, tokens], and for each window whether it is from the user's text."""

    windows: Tensor
    is_given: Tensor

    def count_for(self, tokens: int) -> int:
        """How many windows hold so many tokens."""
        return min(len(self.windows), math.ceil(tokens / self.windows.shape[1]))


def make_corpus(
    weights: Weights, runner: BlockRunner, given: Tensor, generation: Generation, cache: TensorCache, memory: MemoryPlan
) -> Corpus:
    """All processes take the first one's saved text, as theirs may differ. Collective."""
    if not generation.windows:
        return Corpus(given, torch.ones(len(given), dtype=torch.bool, device=HOST))
    first = weights.processes.index == 0
    text = weights.processes.gather(cache["generated"].cpu() if first and "generated" in cache else None)[0]
    if text is None:
        unused = runner.workspace.on_device.reserved(memory.generating - memory.scratch)  # nothing is rounded yet
        with runner.progress.phase("generation"), weights.dense(), unused:
            text = generation.write(runner, memory.piece)
        if first:
            cache.put("generated", {"value": text})
    return Corpus(*interleave(given, text))
