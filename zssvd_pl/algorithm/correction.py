"""Correction: how a truncated weight W' is moved to win back loss, given the original W and the gradient g at W'."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Choice
from zssvd_pl.errors import require


class Correction(Choice, ABC):
    """What an iteration does.

    Attributes:
        needs_teacher: It learns from the dense model's last hidden states.
        undoes_setbacks: An iteration that makes the held-back score worse is taken back.
        judge: The held-back score that says which iteration is better.
    """

    needs_teacher: ClassVar[bool] = False
    undoes_setbacks: ClassVar[bool] = False
    judge: Literal["perplexity", "kl"] = "perplexity"


class OneStep(Correction):
    """One update that leaves the low-rank manifold. Truncating again brings the weight back."""

    tokens: int = 0
    recompute: bool = False

    def __post_init__(self) -> None:
        require(self.tokens >= 1, f"correction.tokens must be at least 1; got {self.tokens}.")

    @abstractmethod
    def update(self, original: Tensor, truncated: Tensor, gradient: Tensor) -> Tensor:
        """W+"""


def _projection(vector: Tensor, onto: Tensor) -> Tensor:
    direction = onto / onto.abs().max().clamp_min(torch.finfo(onto.dtype).tiny)  # its square must not underflow
    return (direction * vector).sum() / direction.square().sum().clamp_min(1) * direction


@dataclass
class ProjectOntoGradient(OneStep):
    """The paper's step, W+ = W' + <g, W - W'> / <g, g> g: the least change with the first-order effect of W - W'.

    Args:
        tokens: Fresh calibration tokens for each iteration's gradient, rounded up to whole windows.
        recompute: Whiten and select ranks anew after each step, at the cost of a calibration pass.
    """

    tokens: int = 1024
    recompute: bool = False

    def update(self, original: Tensor, truncated: Tensor, gradient: Tensor) -> Tensor:
        return truncated + _projection(original - truncated, gradient)


@dataclass
class ProjectOntoResidual(OneStep):
    """W+ = W' + <g, W - W'> / <W - W', W - W'> (W - W'), with the sign that the paper prints.

    Args:
        tokens: Fresh calibration tokens for each iteration's gradient, rounded up to whole windows.
        recompute: Whiten and select ranks anew after each step, at the cost of a calibration pass.
    """

    tokens: int = 1024
    recompute: bool = False

    def update(self, original: Tensor, truncated: Tensor, gradient: Tensor) -> Tensor:
        return truncated + _projection(gradient, original - truncated)


@dataclass
class GradientDescent(OneStep):
    """W+ = W' - rate g, for the gradient of the mean loss.

    Args:
        rate: The step size.
        tokens: Fresh calibration tokens for each iteration's gradient, rounded up to whole windows.
        recompute: Whiten and select ranks anew after each step, at the cost of a calibration pass.
    """

    rate: float = 1e-3
    tokens: int = 1024
    recompute: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.rate > 0, f"correction.rate must be positive; got {self.rate}.")

    def update(self, original: Tensor, truncated: Tensor, gradient: Tensor) -> Tensor:
        return truncated - self.rate * gradient


@dataclass
class Blend(OneStep):
    """W+ = (1 - alpha) W' + alpha W. Truncating under the same Hessians undoes it, so it acts only with `recompute`.

    Args:
        alpha: The share of the original weight.
        recompute: Whiten and select ranks anew after each step, at the cost of a calibration pass.
    """

    alpha: float = 0.5
    recompute: bool = False

    def __post_init__(self) -> None:
        require(0 <= self.alpha <= 1, f"correction.alpha must be from 0 to 1; got {self.alpha}.")

    def update(self, original: Tensor, truncated: Tensor, gradient: Tensor) -> Tensor:
        return truncated.lerp(original, self.alpha)
