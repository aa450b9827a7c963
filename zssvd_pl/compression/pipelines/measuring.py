"""What a pass of the two models side by side shows of a layer: its inputs' Hessian, and its drift."""

from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.algorithm.drift import token_weights
from zssvd_pl.compression.pipelines.base import PipelineContext
from zssvd_pl.errors import require
from zssvd_pl.model.passes.side_by_side import Seen
from zssvd_pl.model.passes.working import NON_FINITE_FIX
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.runtime.sums import Slot, Sums, is_finite, mirrored

_HESSIAN, _DRIFT = "hessian", "drift"


class DriftSums:
    """X'X for a target's inputs X, and R'X for a drift R of so many channels; both as means over the tokens."""

    def __init__(self, context: PipelineContext, target: Target, channels: int) -> None:
        self._target, slot = target, context.weights.input_slot(target)
        slots = {_HESSIAN: slot, _DRIFT: slot._replace(shape=(channels, target.columns))}
        self._sums, self._share = token_sums(context, slots)

    def add(self, inputs: Tensor, drift: Tensor, *factors: Tensor) -> None:
        """Each token of both is first multiplied by its `factors` [tokens, 1]."""
        if factors:
            rows, factor = (x.flatten(0, -2) for x in (inputs, drift)), reduce(torch.mul, factors)
            inputs, drift = [torch.mul(x, factor, out=inputs.new_empty(x.shape)) for x in rows]
        self._sums.add_gram(_HESSIAN, inputs, self._share)
        self._sums.add_product(_DRIFT, drift, inputs, self._share)

    def totals(self) -> list[Tensor]:
        """Both, on the processes that need them. Collective."""
        totals = self._sums.totals()
        require_finite_inputs(self._target, totals)
        return [mirrored(totals[_HESSIAN]), totals[_DRIFT]] if totals else []


def token_sums(context: PipelineContext, slots: Mapping[Any, Slot]) -> tuple[Sums, float]:
    """And a token's share of all."""
    processes = context.weights.processes
    sums = Sums(processes, slots, partial(torch.zeros, dtype=torch.float32, device=processes.device))
    return sums, 1 / context.tokens


def require_finite_inputs(target: Target, totals: Mapping[Any, Tensor]) -> None:
    require(all(map(is_finite, totals.values())), f"The inputs of {target.name} are not finite. {NON_FINITE_FIX}")


def lacking(dense: Seen, compressed: Seen, gain: float | None, windows: int) -> tuple[Tensor, Tensor]:
    """What the last watched layer's outputs lack, and each token's weight. With the `gain` at which they are added to
    the residual stream, it is what that lacks of the dense model's. Without one, a norm follows the layer."""
    theirs, ours = ([*seen.outputs.values()][-1] for seen in (dense, compressed))
    if not gain:
        return _less(theirs, ours), token_weights([theirs], windows)
    assert dense.entering is not None and compressed.entering is not None
    if dense.leaving is not None and compressed.leaving is not None:
        drift, streams = _less(dense.leaving, compressed.leaving).div_(gain), [dense.entering, dense.leaving]
    else:
        drift = (
            _less(dense.entering, compressed.entering).div_(gain).add_(theirs.flatten(0, -2)).sub_(ours.flatten(0, -2))
        )
        streams = [dense.entering]
    return drift, token_weights(streams, windows)


def _less(theirs: Tensor, ours: Tensor) -> Tensor:
    """In float32 rows."""
    return theirs.flatten(0, -2).to(torch.float32, copy=True).sub_(ours.flatten(0, -2))
