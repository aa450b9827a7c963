"""The windows that a run calibrates on: the given ones, and among them any that the dense model writes."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from zssvd_pl.compression.calibration.generation import Generation, interleave
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.model.passes.runner import BlockRunner
from zssvd_pl.runtime.cache import TensorCache
from zssvd_pl.runtime.devices import HOST


@dataclass
class Corpus:
    """Text is generated when the windows are first asked for, which all processes must do together."""

    weights: Weights
    runner: BlockRunner
    given: Tensor
    generation: Generation
    cache: TensorCache
    piece_bytes: int

    @property
    def windows(self) -> Tensor:
        return self._mixed[0]

    @property
    def is_given(self) -> Tensor:
        """For each window, whether it is from the user's text."""
        return self._mixed[1]

    @property
    def count(self) -> int:
        return len(self.given) + self.generation.windows

    def count_for(self, tokens: int) -> int:
        """How many windows hold so many tokens."""
        return min(self.count, math.ceil(tokens / self.given.shape[1]))

    @cached_property
    def _mixed(self) -> tuple[Tensor, Tensor]:
        if not self.generation.windows:
            return self.given, torch.ones(len(self.given), dtype=torch.bool, device=HOST)
        weights, progress = self.weights, self.runner.progress
        first = weights.processes.index == 0  # all processes take its saved text, as theirs may differ
        text = weights.processes.gather(self.cache["generated"].cpu() if first and "generated" in self.cache else None)[
            0
        ]
        if text is None:
            with progress.phase("generation"), weights.dense():
                text = self.generation.write(self.runner, self.piece_bytes)
            if first:
                self.cache.put("generated", {"value": text})
        return interleave(self.given, text)
