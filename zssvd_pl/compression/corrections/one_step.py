"""The paper's correction: the gradient g at the truncated W', one update with the original W, and a new truncation."""

from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.compression.allocation.scoring import score_matrices
from zssvd_pl.compression.compress import compress_to
from zssvd_pl.compression.corrections.base import Correction, Corrector
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.compression.plan.phases import Footprint, Phase
from zssvd_pl.compression.plan.workload import Workload
from zssvd_pl.compression.run import Run
from zssvd_pl.errors import require
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import PLAIN, PlainLayout
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import moved


class OneStep(Correction):
    """One update that leaves the low-rank manifold. Truncating again brings the weight back."""

    tokens: int = 0

    def __post_init__(self) -> None:
        require(self.tokens >= 1, f"correction.tokens must be at least 1; got {self.tokens}.")

    @abstractmethod
    def update(self, original: Tensor, truncated: Tensor, gradient: Tensor) -> Tensor:
        """W+"""

    def tokens_for(self, work: Workload) -> float:
        return self.tokens

    def memory(self, footprint: Footprint) -> Phase:
        return footprint.gradient_pass(self.tokens)

    def corrector(self, run: Run) -> Corrector:
        return OneStepCorrector(run, self)


@dataclass
class OneStepCorrector(Corrector):
    run: Run
    correction: OneStep

    def batches(self) -> list[Batch]:
        """Fresh windows, taken from the end, as the first ones scored the components."""
        calibration, epoch = self.run.calibration, self.run.results.iteration
        count = calibration.corpus.count_for(self.correction.tokens)
        return calibration.batches([-(epoch * count + n + 1) % len(calibration.corpus.windows) for n in range(count)])

    def begin(self) -> None:
        self.run.calibration.collect_hessians()  # after a resume without the saved statistics

    def step(self, batches: list[Batch]) -> None:
        weights, corrected, encoder = self.run.weights, {}, Encoder(self.run.weights, 0)
        gradients = self.run.calibration.gradients(weights.factored(weights.targets), batches, "correction")
        for target, hessians, gradient in gradients:
            original, truncated = weights.original(target), weights.current(target)
            gradient = torch.zeros_like(original) if gradient is None else gradient
            updated, scheme = self.correction.update(original, truncated, gradient), weights.schemes[target.name]
            if self.correction.recompute:
                corrected[target.name] = weights.workspace.offload(updated)
            else:
                encoder.add(target, scheme, truncate(updated, hessians, scheme.rank or 0), hessians)
        if self.correction.recompute:
            self._truncate_anew(corrected)
        weights.publish()

    def _truncate_anew(self, corrected: dict[str, Tensor]) -> None:
        """Treat the corrected model as a new dense model. A matrix that ends up dense gets its original back."""
        weights, dtype, calibration = (
            self.run.weights,
            self.run.plan.work.dtype,
            self.run.calibration.of_current_model(),
        )
        for target in weights.factored(weights.targets):
            tensors = (
                {"weight": weights.workspace.keep(corrected[target.name].to(dtype))} if weights.owns(target) else {}
            )
            weights.lend(target, PlainLayout(target.rows, target.columns, PLAIN), dtype, tensors)

        def weight_of(target: Target) -> Tensor:
            weight = corrected.get(target.name)
            return weights.original(target) if weight is None else moved(weight, weights.processes.device)

        weights.decisions = {}
        compress_to(score_matrices(calibration, weight_of), self.run.allowed)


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
