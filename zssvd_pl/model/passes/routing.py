"""Keeping tokens away from experts that have been removed."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch.nn.functional import linear
from torch.overrides import TorchFunctionMode

from zssvd_pl.model.passes.layers import WorkingLinear
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.model.structure.couplings import Coupling, Experts


class _Masking(TorchFunctionMode):
    """A router's own code goes on from its logits, so they are caught where they are computed."""

    def __init__(self, removed: list[bool]) -> None:
        super().__init__()
        self._removed = removed

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if function is not linear:
            return result
        return result.masked_fill(torch.tensor(self._removed, device=result.device), -math.inf)


def route_around_removed_experts(model: WorkingModel, couplings: Sequence[Coupling]) -> None:
    """From now on, each router acts as if it had no row for them."""
    for coupling in couplings:
        if isinstance(coupling, Experts):
            router: Any = model.model.get_submodule(coupling.router)
            router.forward = partial(_routed, router.forward, [model.layers[t.name] for t in coupling.writers])


def _routed(forward: Callable[..., Any], experts: Sequence[WorkingLinear], *args: Any, **kwargs: Any) -> Any:
    if not any(removed := [layer.is_removed for layer in experts]):
        return forward(*args, **kwargs)
    with _Masking(removed):
        return forward(*args, **kwargs)
