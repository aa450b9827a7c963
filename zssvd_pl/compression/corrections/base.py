"""What a correction says about itself. The epochs, validation, and keeping or undoing a step are the same for all."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

from zssvd_pl.algorithm.choice import Choice, Statistic
from zssvd_pl.compression.plan.phases import Footprint, Phase
from zssvd_pl.compression.plan.workload import Workload
from zssvd_pl.runtime.batches import Batch


class Corrector(ABC):
    """An epoch starts from the stored weights and ends in them, so a checkpoint needs no optimizer state."""

    @abstractmethod
    def batches(self) -> list[Batch]:
        """Those of the coming epoch."""

    @abstractmethod
    def begin(self) -> None:
        """Before its first step. Collective."""

    @abstractmethod
    def step(self, batches: list[Batch]) -> None:
        """Change the weights, from the batches up to one that `ends_step`. Collective."""


class Correction(Choice, ABC):
    """What an iteration does.

    Attributes:
        statistics: Those that it needs the whitening to collect.
        reuses_hessians: It needs the dense model's Hessians of quantized matrices.
        needs_teacher: It learns from the dense model's last hidden states.
        undoes_setbacks: An iteration that makes the held-out score worse is taken back.
        judge: The held-out score that says which iteration is better.
        recompute: Each iteration measures the compressed model, and spends the budget anew.
    """

    statistics: ClassVar[tuple[Statistic, ...]] = ()
    reuses_hessians: ClassVar[bool] = True
    needs_teacher: ClassVar[bool] = False
    undoes_setbacks: ClassVar[bool] = False
    judge: Literal["perplexity", "kl"] = "perplexity"
    recompute: bool = False

    @property
    def is_optional(self) -> bool:
        """It gains so little that a run without the memory for it leaves it out."""
        return False

    def tokens_for(self, work: Workload) -> float:
        """How many an iteration takes a gradient on; by default all."""
        return math.inf

    @abstractmethod
    def memory(self, footprint: Footprint) -> Phase:
        """What an iteration takes."""

    @abstractmethod
    def corrector(self, run: Any) -> Corrector:
        """For a `Run`, which has its calibration only once the epochs begin."""
