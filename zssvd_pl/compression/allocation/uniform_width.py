"""Pruning to shapes that a stock config can say."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass

from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.allocation.widths import Pruned, Pruning, keeping, rankings
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.structure.couplings import CHANNELS, EXPERTS, HEADS, Coupling
from zssvd_pl.portable.layout_zssvd import Schemes


@dataclass
class UniformWidth(Pruning):
    """Every MLP keeps the same number of channels, or every layer of experts the same number of those.

    Args:
        multiple: The MLPs' width is a multiple of this. 256 suits all of llama.cpp's types, and 128 vLLM's.
        remove_heads: How many key-value heads each attention loses, each with the query heads that share it.
        remove_blocks: How many whole blocks go.
    """

    multiple: int = 32
    remove_heads: int = 0
    remove_blocks: int = 0

    def __post_init__(self) -> None:
        require(self.multiple >= 1, f"selection.multiple must be at least 1; got {self.multiple}.")
        for option in ("remove_heads", "remove_blocks"):
            require(
                getattr(self, option) >= 0, f"selection.{option} must not be negative; got {getattr(self, option)}."
            )

    def removable(self, budget: Budget) -> int:
        widths = self._widths(budget, math.inf, self._last_blocks(budget))
        return sum(budget.saving(coupling, width) for coupling, width in widths.items())

    def foreseen(self, budget: Budget) -> Schemes:
        widths = self._widths(budget, max(1, budget.largest - budget.allowed), self._last_blocks(budget))
        return {t.name: scheme for one, width in widths.items() for t, scheme in one.schemes(range(width)).items()}

    def decide(self, probe: SensitivityProbe, excess: int) -> Pruned:
        budget = probe.calibration.plan.budget
        priced = budget.couplings if self.remove_blocks else list(self._widths(budget, excess, []))
        ranked = rankings(probe.calibration, priced)
        harms = dict.fromkeys((coupling.consumer.block for coupling in ranked), 0.0)
        for coupling, ranking in ranked.items():
            harms[coupling.consumer.block] += sum(ranking.harms)
        removed = self._first_removable(budget, sorted(harms, key=harms.__getitem__))
        widths = self._widths(budget, excess, removed)
        if len(removed) < self.remove_blocks or sum(budget.saving(*pair) for pair in widths.items()) < excess:
            widths = self._widths(budget, excess, self._last_blocks(budget))  # as the plan has checked
        return keeping({coupling: ranked[coupling].kept(width) for coupling, width in widths.items()})

    def _last_blocks(self, budget: Budget) -> list[str]:
        """They stand in for those that will go."""
        blocks = list(dict.fromkeys(coupling.consumer.block for coupling in budget.couplings))
        require(
            not self.remove_blocks or self.remove_blocks < len(blocks),
            f"selection.remove_blocks must be below {len(blocks)}, the number of blocks that can be pruned.",
        )
        removed = self._first_removable(budget, blocks[::-1])
        if len(removed) < self.remove_blocks:
            raise ZSSVDError(budget.against_removing(tuple(blocks[-self.remove_blocks :])))
        return removed

    def _first_removable(self, budget: Budget, blocks: Sequence[str]) -> list[str]:
        removed: list[str] = []
        for block in blocks:
            if len(removed) < self.remove_blocks and not budget.against_removing((*removed, block)):
                removed.append(block)
        return removed

    def _widths(self, budget: Budget, excess: float, removed: Sequence[str]) -> dict[Coupling, int]:
        """The largest that save so much, or else the least."""
        widths = {coupling: 0 for coupling in budget.couplings if coupling.consumer.block in removed}
        others = [coupling for coupling in budget.couplings if coupling not in widths]
        if self.remove_heads:
            heads = {one: one.units - self.remove_heads for one in others if one.kind == HEADS}
            require(heads, "No attention of this model can lose heads; set selection.remove_heads to 0.")
            fewest = min(coupling.units for coupling in heads)
            require(self.remove_heads < fewest, f"selection.remove_heads must be below {fewest}, the key-value heads.")
            widths |= heads
        kind = EXPERTS if any(coupling.kind == EXPERTS for coupling in others) else CHANNELS
        varied = [coupling for coupling in others if coupling.kind == kind]
        require(
            varied,
            "Nothing in this model can be pruned to one width: that needs all the matrices of an MLP, or experts under "
            "a router that goes by its logits alone. Loosen --model.include and --model.exclude, or use --config best.",
        )
        full, step = max(coupling.units for coupling in varied), self.multiple if kind == CHANNELS else 1
        offers = [*range(max(step, *(coupling.least for coupling in varied)), full, step), full]

        def at(width: int) -> dict[Coupling, int]:
            return widths | {coupling: min(width, coupling.units) for coupling in varied}

        def falls_short(width: int) -> bool:
            return sum(budget.saving(coupling, units) for coupling, units in at(width).items()) < excess

        return at(offers[max(0, bisect.bisect_left(offers, True, key=falls_short) - 1)])
