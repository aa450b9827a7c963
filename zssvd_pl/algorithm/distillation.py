"""Distillation: training factors or scales against the dense model's token distribution."""

import math
from dataclasses import dataclass
from typing import Literal

from zssvd_pl.algorithm.correction import Correction
from zssvd_pl.errors import require


@dataclass
class Distillation(Correction):
    """Each iteration is one pass of training over the calibration windows, with its own warm-up and linear decay.

    An iteration that makes the held-back score worse is undone, and the later ones take a quarter of the rate.

    Args:
        rate: The peak step, as a share of each factor's root mean square, or of ten times a packed layer's error.
        decay: Each iteration's rate as a share of the one before.
        label_weight: The share of the given text's next token in the target; the rest is the dense model's prediction.
        windows_per_step: Windows in one optimizer step, over all devices. null is one batch on each device.
        judge: The held-back score that decides which iteration is better: perplexity, or kl from the dense model.
        text_share: Of the windows, for one iteration. The first takes the last ones.
        skip_below: Iterations change nothing if the held-back KL is below this without them.
    """

    rate: float = 1.5e-3
    decay: float = 0.7
    label_weight: float = 0.2
    windows_per_step: int | None = None
    judge: Literal["perplexity", "kl"] = "perplexity"
    text_share: float = 1.0
    skip_below: float = 0.0
    needs_teacher = True
    undoes_setbacks = True

    def __post_init__(self) -> None:
        require(self.rate > 0, f"correction.rate must be positive; got {self.rate}.")
        require(0 < self.decay <= 1, f"correction.decay must be above 0 and at most 1; got {self.decay}.")
        require(0 <= self.label_weight <= 1, f"correction.label_weight must be from 0 to 1; got {self.label_weight}.")
        require(self.judge in ("perplexity", "kl"), f"correction.judge must be perplexity or kl; got {self.judge!r}.")
        require(
            0 < self.text_share <= 1, f"correction.text_share must be above 0 and at most 1; got {self.text_share}."
        )
        require(self.skip_below >= 0, f"correction.skip_below must not be negative; got {self.skip_below}.")
        step = self.windows_per_step
        require(step is None or step >= 1, f"correction.windows_per_step must be at least 1; got {step}.")

    def rate_at(self, step: int, steps: int, epoch: int, setbacks: int) -> float:
        """The rate at `step`, counted from 1, of an iteration with `steps` steps."""
        warm_up = math.ceil(steps / 16)
        shape = min(step / warm_up, (steps + 1 - step) / (steps + 1 - warm_up))
        return self.rate * self.decay**epoch * 0.25**setbacks * shape
