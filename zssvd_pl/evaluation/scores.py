"""Perplexity, KL divergence from the dense model and agreement with it, over windows and exact over processes."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanMetric
from torchmetrics.text import Perplexity

from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.processes import Processes

Scored = dict[str, dict[str, float]]  # by the metric, and then by the set


class _SummedPerplexity(Perplexity):
    """torchmetrics' perplexity, fed with summed losses instead of logits, which are never held whole."""

    def update(self, loss: Tensor, tokens: int) -> None:  # type: ignore[override]
        self.total_log_probs = self.total_log_probs + loss
        self.count = self.count + tokens


class Scores:
    """The metrics of one set of windows. They are summed on the host, as not every device has float64.

    Args:
        dense_logits: The dense model's head. With it batches come with that model's hidden states, and there is more
            than perplexity.
    """

    def __init__(
        self, model: WorkingModel, processes: Processes, dense_logits: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        self._model, self._processes, self._dense_logits = model, processes, dense_logits
        self._broken: list[list[int]] | None = None
        gather: Callable[..., Any] = lambda state, group: processes.gather(state)  # noqa: E731
        options: dict[str, Any] = {"sync_on_compute": processes.count > 1, "dist_sync_fn": gather}
        with HOST:
            self._perplexity = _SummedPerplexity(**options).set_dtype(torch.float64)
            means = ("kl", "top1") if dense_logits else ()
            self._means = {name: MeanMetric(**options).set_dtype(torch.float64) for name in means}
        self._add(torch.zeros(1 + len(means), dtype=torch.float64, device=HOST), 0)  # a process may get no window

    def update(self, ids: Tensor, hidden: Tensor, dense_hidden: Tensor | None = None) -> None:
        sums = Head(self._model).compare(hidden, ids, dense_hidden, self._dense_logits)
        if self._broken is None and not sums.isfinite().all():
            self._broken = ids.tolist()
        if self._broken is None:
            self._add(sums, ids[:, 1:].numel())

    def values(self) -> dict[str, float]:
        """By the metric's name. A loss that is not finite is an error that names the layer. Collective."""
        for ids in filter(None, self._processes.gather(self._broken)):
            raise self._model.explain_non_finite(torch.tensor(ids, device=self._processes.device))
        means = {name: max(0.0, float(mean.compute())) for name, mean in self._means.items()}
        return {"perplexity": min(float(self._perplexity.compute()), 1e300), **means}

    def _add(self, sums: Tensor, tokens: int) -> None:
        self._perplexity.update(sums[0], tokens)
        for mean, total in zip(self._means.values(), sums[1:], strict=True):
            mean.update(total / max(1, tokens), tokens)


def by_metric(sets: Mapping[str, Scores]) -> Scored:
    """Collective."""
    values = {name: scores.values() for name, scores in sets.items()}
    return {metric: {name: values[name][metric] for name in values} for metric in next(iter(values.values()))}
