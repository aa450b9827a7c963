"""Perplexity over windows, exact over ranks."""

import math

import torch
from torch import Tensor
from torchmetrics.text import Perplexity

from zssvd_pl.model.working import WorkingModel
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.ranks import Ranks


class WindowPerplexity(Perplexity):
    """torchmetrics' perplexity, fed with summed losses instead of logits, which are never held whole."""

    def __init__(self, model: WorkingModel, ranks: Ranks) -> None:
        super().__init__(sync_on_compute=ranks.count > 1)  # type: ignore[arg-type]
        self.set_dtype(torch.float64).to(ranks.device)
        self._measured = (model, ranks)  # in a tuple, so that the model does not become a submodule
        self._losses: list[tuple[Tensor, Tensor]] = []

    def update(self, batch: Batch) -> None:  # type: ignore[override]
        model, ranks = self._measured
        if batch.indices or ranks.sharded:
            loss = model.loss(batch.ids.to(ranks.device))
        if batch.indices:
            self.total_log_probs = self.total_log_probs + loss
            self.count = self.count + batch.ids[:, 1:].numel()
            self._losses.append((loss, batch.ids))

    def value(self) -> float:
        """The perplexity. A loss that is not finite is an error that names the layer. Collective."""
        model, ranks = self._measured
        broken = next((ids.tolist() for loss, ids in self._losses if not math.isfinite(loss)), None)
        for ids in filter(None, ranks.gather(broken)):
            raise model.explain_non_finite(torch.tensor(ids, device=ranks.device))
        return min(float(self.compute()), 1e300)
