"""Whitening: from statistics to the Cholesky factors that weigh a layer's error as ||R' (W - W') S||."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from zssvd_pl.algorithm.balance import output_scale
from zssvd_pl.algorithm.choice import Choice, Statistic
from zssvd_pl.algorithm.hessians import Cholesky, damped_cholesky, diagonal_cholesky, diagonal_of, usual_level
from zssvd_pl.errors import require

_RUN = 128  # the most rows that a quantizer rotates together


class Whitening(Choice, ABC):
    """Turns calibration statistics into Hessians. Layers that read the same input share the input Hessian."""

    statistics: ClassVar[tuple[Statistic, ...]] = ()
    shortcut: ClassVar[tuple[Statistic, ...]] = ()  # cheaper ones, which suffice to truncate a wide matrix once
    sinks: bool = False
    sampled_labels: bool = False
    output_block: int | None = None
    prior: float = 0.0

    def prior_weight(self, channels: int, tokens: float) -> float:
        """That of the prior that channels are uncorrelated, beside a weight of 1 for the text."""
        return self.prior * channels / tokens

    def output_side(self, rows: int, columns: int, expert: bool) -> int:
        """That of the diagonal blocks that it keeps of a matrix's output Hessian."""
        return rows

    @abstractmethod
    def input_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky: ...

    def output_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        return Cholesky()


@dataclass
class NoWhitening(Whitening):
    """Plain SVD of the weight."""

    def input_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        return Cholesky()


@dataclass
class ActivationWhitening(Whitening):
    """S S' = X X', so that truncation minimises ||W X - W' X|| (SVD-LLM, Wang et al.; ZS-SVD).

    Args:
        ridge: Added to the covariance's diagonal, as a share of its mean in each channel's own unit.
        shrinkage: Added to the diagonal, as a share of each entry. It guards against text unlike the calibration's.
    """

    ridge: float = 1e-4
    shrinkage: float = 0.0
    statistics: ClassVar[tuple[Statistic, ...]] = (Statistic.INPUT_COVARIANCE,)
    shortcut: ClassVar[tuple[Statistic, ...]] = (Statistic.INPUT_SQUARE, Statistic.RESPONSE)

    def __post_init__(self) -> None:
        require(self.ridge >= 0, f"whitening.ridge must not be negative; got {self.ridge}.")
        require(self.shrinkage >= 0, f"whitening.shrinkage must not be negative; got {self.shrinkage}.")

    def input_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        if Statistic.RESPONSE in statistics:
            squares = statistics[Statistic.INPUT_SQUARE]
            level = usual_level(squares, statistics.get(Statistic.COLUMN_REACH))
            damping = (self.shrinkage * squares + self.ridge * level).sqrt()
            return Cholesky(damping, statistics[Statistic.RESPONSE]) if squares.any() else Cholesky()
        return self._damped(statistics, statistics[Statistic.INPUT_COVARIANCE].clone())

    def _damped(self, statistics: Mapping[Statistic, Tensor], hessian: Tensor) -> Cholesky:
        """`hessian` is used up."""
        cholesky = damped_cholesky(hessian, self.ridge, self.shrinkage, True, statistics.get(Statistic.COLUMN_REACH))
        cholesky.power = statistics[Statistic.INPUT_COVARIANCE].diagonal().clone()
        cholesky.reach = statistics.get(Statistic.COLUMN_REACH)
        return cholesky


@dataclass
class TwoSidedWhitening(ActivationWhitening):
    """Also R R' = F, the covariance of the loss gradient at the layer's output (as in KFAC-SVD).

    Dropping a component of R' W S then costs about sigma^2 / 2 nats per token in any matrix.

    Args:
        ridge: Added to the input covariance's diagonal, as a share of its mean in each channel's own unit.
        shrinkage: Added to that diagonal, as a share of each entry, however long the text is.
        damping: The ridge of the gradient covariance.
        sinks: Weigh each token's input by its gradient, and protect that of the few tokens, such as an attention
            sink, that take most of it.
        sampled_labels: Take the gradients for tokens that are drawn from the model's own prediction, not the text's.
        output_block: Of the F of a tall matrix with over twice so many rows, keep only diagonal blocks up to this
            side. Experts take a quarter of it.
        prior: Blend each covariance with its diagonal, which counts as so many tokens for each channel. Most
            correlations in a short text are chance, and rounding that relies on them does harm. The held-back text
            then says how far each F can be trusted.
    """

    ridge: float = 1e-3
    shrinkage: float = 0.02
    damping: float = 0.03
    sinks: bool = False
    sampled_labels: bool = False
    output_block: int | None = None
    prior: float = 3.0
    shortcut = ()

    @property
    def statistics(self) -> tuple[Statistic, ...]:  # type: ignore[override]
        wanted: tuple[Statistic, ...] = (Statistic.WEIGHTED_INPUT, Statistic.GRADIENT_LENGTH) if self.sinks else ()
        wanted += (Statistic.HELD_BACK_GRADIENT,) if self.prior else ()
        return (Statistic.INPUT_COVARIANCE, Statistic.OUTPUT_COVARIANCE, *wanted)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.damping >= 0, f"whitening.damping must not be negative; got {self.damping}.")
        require(self.prior >= 0, f"whitening.prior must not be negative; got {self.prior}.")
        block = self.output_block
        require(block is None or block >= _RUN, f"whitening.output_block must be at least {_RUN}; got {block}.")

    def output_side(self, rows: int, columns: int, expert: bool) -> int:
        longest = (self.output_block or rows) // (4 if expert else 1)
        if not self.output_block or rows <= 2 * longest or not (expert or rows > 1.5 * columns):
            return rows
        return max((side for side in range(_RUN, longest + 1, _RUN) if rows % side == 0), default=rows)

    def input_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        """The two sides take x and g to be independent, so a rare input that meets large gradients counts for too
        little. With `sinks`, m m' is added for the mean input m that is weighted by |g|^2."""
        if not self.sinks:
            return super().input_cholesky(statistics)
        if Statistic.GRADIENT_LENGTH in statistics:
            total = statistics[Statistic.GRADIENT_LENGTH].square().mean()
        else:
            total = diagonal_of(statistics[Statistic.OUTPUT_COVARIANCE]).sum()
        mean = statistics[Statistic.WEIGHTED_INPUT] / total.clamp_min(1e-30)
        return self._damped(statistics, statistics[Statistic.INPUT_COVARIANCE].addr(mean, mean))

    def output_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        hessian, reach = statistics[Statistic.OUTPUT_COVARIANCE], statistics.get(Statistic.ROW_REACH)
        if Statistic.GRADIENT_LENGTH not in statistics:
            return damped_cholesky(hessian, self.damping, reach=reach)
        scaled = hessian * output_scale(statistics[Statistic.GRADIENT_LENGTH])
        return damped_cholesky(scaled, self.damping, 0.0, True, reach)


@dataclass
class ActivationScaling(Whitening):
    """S = diag(mean |x|)^exponent (ASVD, Yuan et al.).

    Args:
        exponent: How strongly large channels are favoured.
    """

    exponent: float = 0.5
    statistics = (Statistic.INPUT_MAGNITUDE,)

    def __post_init__(self) -> None:
        require(0 <= self.exponent <= 2, f"whitening.exponent must be from 0 to 2; got {self.exponent}.")

    def input_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        return diagonal_cholesky(statistics[Statistic.INPUT_MAGNITUDE] ** self.exponent)


@dataclass
class FisherScaling(Whitening):
    """S = diag(Fisher information of each input channel's weights)^(1/2) (FWSVD, Hsu et al.)."""

    statistics = (Statistic.INPUT_FISHER,)

    def input_cholesky(self, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        return diagonal_cholesky(statistics[Statistic.INPUT_FISHER].sqrt())
