"""What a quantizer says about itself. The error feedback, the batching and the budget are the same for all."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.algorithm.trainables import Trainable
from zssvd_pl.errors import require, suggestion
from zssvd_pl.portable.layout_zssvd import Layout, Scheme, Tensors


class Quantizer(ABC):
    """One kind of code. A subclass with a `name` is known from the moment it is defined."""

    name: ClassVar[str]
    known: ClassVar[dict[str, type["Quantizer"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Quantizer.known[cls.name] = cls

    @staticmethod
    def named(name: str) -> "Quantizer":
        known = list(Quantizer.known)
        require(name in known, f"Unknown quantizer {name}.{suggestion(name, known)} There are {', '.join(known)}.")
        return _instance(Quantizer.known[name])

    @abstractmethod
    def schemes(self, rows: int, columns: int) -> Sequence[Scheme]:
        """Those that it offers for a shape. Each names the layout that holds its codes, and so gives its bytes."""

    @abstractmethod
    def expected_errors(
        self, schemes: Sequence[Any], weight: Tensor, hessians: Hessians, vectors: Tensor
    ) -> list[float]:
        """tr(G E A E') / 2 for the rounding error E in each scheme. `vectors` are those of `decompose`."""

    @abstractmethod
    def encode(self, jobs: Sequence[Job]) -> list[Tensors]:
        """Round matrices of one shape together, by `ldlq`. All of them are factored, or none."""

    def with_admm(self, steps: int) -> "Quantizer":
        """One that follows its error feedback by so many steps of ADMM, if it knows how."""
        return self

    def trainable(self, layout: Layout) -> Trainable | None:
        """What distillation may change without touching the codes."""
        return None


def sampled_rows(weight: Tensor, down: Tensor, across: Tensor, numbers: int) -> tuple[Tensor, Tensor]:
    """Rows that are drawn in proportion to their stakes, so that the mean of their relative errors is that of the
    whole, and the sum of all stakes. `down` and `across` are what an error costs in each row and column."""
    count, stakes = min(len(weight), max(4, numbers // weight.shape[1])), down * (weight.square() @ across)
    marks = (torch.arange(count, device=weight.device) + 0.5) / count * stakes.sum()
    return weight[torch.searchsorted(stakes.cumsum(0), marks).clamp_max(len(weight) - 1)], stakes.sum()


def error_from_sample(misses: Tensor, sample: Tensor, across: Tensor, stake: Tensor) -> float:
    """The whole matrix's, from what rounding does to the `sampled_rows`."""
    return float((misses.square() @ across / (sample.square() @ across).clamp_min(1e-30)).mean() * stake) / 2


@functools.cache
def _instance(kind: type[Quantizer]) -> Quantizer:
    return kind()
