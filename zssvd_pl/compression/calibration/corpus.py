"""The windows that a run calibrates on: the given ones, and among them any that the dense model has written."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.data.mixing import interleaved


class Corpus(NamedTuple):
    """Token ids [windows, tokens], and for each window whether it is from the user's text. `held_back` are others of
    both kinds."""

    windows: Tensor
    is_given: Tensor
    held_back: Tensor

    @classmethod
    def of(cls, given: Tensor, generated: Tensor | None, held_back: Tensor) -> "Corpus":
        """Each kind is spread evenly, in its own order."""
        kinds = [given] if generated is None else [given, generated]
        order = interleaved(kinds)
        return cls(torch.cat(kinds)[order], order < len(given), held_back)

    def count_for(self, tokens: int) -> int:
        """How many windows hold so many tokens."""
        return min(len(self.windows), math.ceil(tokens / self.windows.shape[1]))
