"""The measurements that a run makes: statistics of inputs and gradients, and gradients of the weights."""

from collections.abc import Callable, Container, Mapping
from functools import cache, partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from zssvd_pl.algorithm.balance import balanced
from zssvd_pl.algorithm.choice import SKETCH, Statistic
from zssvd_pl.algorithm.linalg import lengths_of
from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.runner import Key, Measurement
from zssvd_pl.model.passes.working import Observers, WorkingModel
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.sums import Slot, Sums, as_rows

FULL_MATRIX = "whole"  # the gradient of a layer's full-rank matrix; a number stands for that of one of its matrices


def statistic_key(statistic: Statistic, target: Target) -> Key:
    return statistic, target.name if statistic.needs_backward else target.reads


def statistics(
    model: WorkingModel,
    slots: Mapping[Key, Slot],
    tokens: int,
    on_hidden: Callable[[Batch, Tensor], None] | None = None,
    sampled: bool = False,
    to_start: bool = False,
    balancing: Container[str] = (),
) -> Measurement:
    """Means over `tokens`. The head runs only for statistics of gradients. The layers in `balancing` leave the root of
    each gradient's length out of their output Hessians."""
    backward = to_start or any(statistic.needs_backward for statistic, _ in slots)

    def on_input(sums: Sums, name: str, weight: float, x: Tensor, y: Tensor) -> None:
        if (key := (Statistic.RESPONSE, name)) in slots:
            sums.add_gram(key, y, weight)
        if (key := (Statistic.INPUT_SQUARE, name)) in slots:
            sums.add(key, lambda total: total.add_(as_rows(x).square().sum(0), alpha=weight))
        if (key := (Statistic.INPUT_COVARIANCE, name)) in slots:
            sums.add_gram(key, x, weight)
        if (key := (Statistic.INPUT_MAGNITUDE, name)) in slots:
            sums.add(key, lambda total: total.add_(as_rows(x).abs().sum(0), alpha=weight))
        if (key := (Statistic.INPUT_MEAN, name)) in slots:
            sums.add(key, lambda total: total.add_(as_rows(x).sum(0), alpha=weight))
        if (key := (Statistic.INPUT_SIXTH, name)) in slots:
            sums.add(key, lambda total: total.add_(as_rows(x).abs().amax(1).pow(6).sum(), alpha=weight))
        if (key := (Statistic.TOKEN_SHARE, name)) in slots:
            sums.add(key, lambda total: total.add_(x.numel() // x.shape[-1] * weight))

    def on_gradient(sums: Sums, name: str, batch: Batch, inputs: list[Tensor], gradients: list[Tensor]) -> None:
        x, g, windows, unit = inputs[0], gradients[-1].flatten(0, -2), len(batch.ids), 1 / model.gradient_scale
        weight, lengths = unit**2 / tokens, cache(partial(lengths_of, g))
        outputs, output_weight = (balanced(g, lengths()), unit / tokens) if name in balancing else (g, weight)

        def add_fisher(total: Tensor) -> None:
            for xs, gs in zip(as_rows(x).chunk(windows), as_rows(g).chunk(windows), strict=True):
                total.add_((gs.T @ xs).square().sum(0), alpha=weight)

        def add_sketch(total: Tensor) -> None:
            rows = as_rows(outputs).unflatten(0, (windows, -1))
            whole = pad(rows, (0, 0, 0, -rows.shape[1] % SKETCH))
            total.add_(whole.reshape(-1, len(total)).sum(0), alpha=output_weight**0.5)

        def add_lengths(total: Tensor) -> None:
            for index, row in zip(batch.indices, lengths().view(batch.ids.shape), strict=False):
                total.view(-1, len(row))[index].add_(row, alpha=unit)

        if (key := (Statistic.HELD_BACK_GRADIENT, name)) in slots:
            sums.add(key, add_sketch)
        if (key := (Statistic.OUTPUT_COVARIANCE, name)) in slots:
            sums.add_gram(key, outputs, output_weight, exact=False)  # its damping dwarfs the rounding
        if (key := (Statistic.INPUT_FISHER, name)) in slots:
            sums.add(key, add_fisher)
        if (key := (Statistic.WEIGHTED_INPUT, name)) in slots:
            sums.add(key, lambda total: total.addmv_(as_rows(x).T, lengths().square(), alpha=weight))
        if (key := (Statistic.GRADIENT_LENGTH, name)) in slots:
            sums.add(key, add_lengths)

    def watch(sums: Sums, batch: Batch) -> Observers:
        weight = bool(batch.indices) / tokens
        return Observers(
            {name: partial(on_input, sums, name, weight) for kind, name in sums.slots if not kind.needs_backward},
            {name: partial(on_gradient, sums, name, batch) for kind, name in sums.slots if kind.needs_backward},
        )

    def at_head(batch: Batch, ids: Tensor, hidden: Tensor) -> None:
        if on_hidden is not None:
            on_hidden(batch, hidden.detach())
        if backward:
            next_token_loss(model, batch, ids, hidden, sampled)

    return Measurement(slots, watch, at_head if backward or on_hidden else None, backward, to_start)


def next_token_loss(model: WorkingModel, batch: Batch, ids: Tensor, hidden: Tensor, sampled: bool = False) -> None:
    """`sampled` labels give the Fisher matrix. A window's depend on its number alone, however windows are batched."""
    draws = None
    if sampled and batch.indices:
        seeded = (torch.Generator(HOST).manual_seed(index) for index in batch.indices)
        rows = [torch.rand(ids.shape[1] - 1, generator=seed, dtype=torch.float32, device=HOST) for seed in seeded]
        draws = torch.stack(rows).to(ids.device)
    Head(model).backward(hidden, ids, float(bool(batch.indices)), draws=draws)


def weight_gradients(
    model: WorkingModel, slots: Mapping[Key, Slot], tokens: int, loss: Callable[[Batch, Tensor, Tensor], None]
) -> Measurement:
    """Gradients of the loss's mean over `tokens`."""

    def observe(sums: Sums, name: str, inputs: list[Tensor], gradients: list[Tensor]) -> None:
        for which, (g, x) in (
            (FULL_MATRIX, (gradients[-1], inputs[0])),
            *enumerate(zip(gradients, inputs, strict=True)),
        ):
            if (which, name) in slots:
                sums.add_product((which, name), g, x, 1 / tokens / model.gradient_scale, exact=which == FULL_MATRIX)

    def watch(sums: Sums, batch: Batch) -> Observers:
        return Observers(gradients={name: partial(observe, sums, name) for _, name in sums.slots})

    return Measurement(slots, watch, loss, backward=True)
