"""One pass over calibration batches that sums statistics or weight gradients."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.model.layers import GradientObserver
from zssvd_pl.model.structure import Target
from zssvd_pl.model.working import WorkingModel
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.sums import Sums, as_rows

Key = tuple[Statistic, str]


def statistic_key(statistic: Statistic, target: Target) -> Key:
    return statistic, target.name if statistic.needs_backward else target.reads


def add_statistics(
    model: WorkingModel,
    batches: Iterable[Batch],
    sums: Sums,
    tokens: int,
    on_hidden: Callable[[Batch, Tensor], None] | None = None,
) -> None:
    """Add the statistics that `sums` has keys for, as means over `tokens`. The head runs only for gradients."""
    wanted: dict[str, list[Statistic]] = {}
    for statistic, name in sums.plan:
        wanted.setdefault(name, []).append(statistic)

    def on_input(name: str, weight: float, x: Tensor) -> None:
        if Statistic.INPUT_COVARIANCE in wanted[name]:
            sums.add_gram((Statistic.INPUT_COVARIANCE, name), x, weight)
        if Statistic.INPUT_MAGNITUDE in wanted[name]:
            sums.add((Statistic.INPUT_MAGNITUDE, name), lambda total: total.add_(as_rows(x).abs().sum(0), alpha=weight))

    def on_gradient(name: str, windows: int, inputs: list[Tensor], gradients: list[Tensor]) -> None:
        x, g, weight = inputs[0], gradients[-1], 1 / tokens / model.gradient_scale**2

        def add_fisher(total: Tensor) -> None:
            for xs, gs in zip(as_rows(x).chunk(windows), as_rows(g).chunk(windows), strict=True):
                total.add_((gs.T @ xs).square().sum(0), alpha=weight)

        if Statistic.OUTPUT_COVARIANCE in wanted[name]:
            sums.add_gram((Statistic.OUTPUT_COVARIANCE, name), g, weight)
        if Statistic.INPUT_FISHER in wanted[name]:
            sums.add((Statistic.INPUT_FISHER, name), add_fisher)

    backward = {name for statistic, name in sums.plan if statistic.needs_backward}
    last_block = max((model.layers[name].target.block for name in wanted), key=model.structure.blocks.index, default="")
    for batch in batches:
        if not (batch.indices or sums.ranks.sharded):
            continue
        ids, counts = batch.ids.to(sums.ranks.device), float(bool(batch.indices))
        inputs = {name: partial(on_input, name, counts / tokens) for name in wanted}
        gradients = {name: partial(on_gradient, name, len(ids)) for name in backward}
        with model.observing(gradients), torch.set_grad_enabled(bool(backward)):
            if not (backward or on_hidden or sums.ranks.sharded):
                model.run_until(last_block, ids, inputs)
                continue
            hidden = model.hidden(ids, inputs)
            if on_hidden is not None:
                on_hidden(batch, hidden.detach())
            if backward:
                model.backward(hidden, ids, counts)


def weight_gradient_observers(
    model: WorkingModel, sums: Sums, names: Sequence[str], tokens: int
) -> dict[str, GradientObserver]:
    """Observers that add the mean loss's gradient for each named layer's whole matrix, factored or not."""

    def observe(name: str, inputs: list[Tensor], gradients: list[Tensor]) -> None:
        sums.add_product(name, gradients[-1], inputs[0], 1 / tokens / model.gradient_scale)

    return {name: partial(observe, name) for name in names}
