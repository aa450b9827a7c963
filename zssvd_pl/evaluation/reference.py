"""Scoring model folders one after the other, so that the dense one and the compressed one never share a device."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.evaluation.scores import Scored, Scores, by_metric
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.runtime.batches import share
from zssvd_pl.runtime.devices import HOST, moved
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress


@dataclass
class Reference:
    """What is left of a dense model that has been scored: its head, and on the host what that was given."""

    sets: Mapping[str, Tensor]
    head: Any
    logit_map: Any
    states: dict[tuple[str, tuple[int, ...]], Tensor] = field(default_factory=dict)

    def logits(self, hidden: Tensor) -> Tensor:
        return self.logit_map(self.head(hidden).float())

    def fits(self, model: WorkingModel, sets: Mapping[str, Tensor]) -> bool:
        """Both predict the same tokens from the same tokens."""
        same_text = all(torch.equal(windows, self.sets[name]) for name, windows in sets.items())
        return same_text and self.head.out_features == model.model.get_output_embeddings().out_features


@torch.no_grad()
def score_sets(
    model: WorkingModel, sets: Mapping[str, Tensor], batch_size: int, reference: Reference | None, keep: bool
) -> Scored:
    """With `keep`, the model is the dense one, and fills the `reference`. Otherwise it is compared with that."""
    processes, progress, scores = Processes(model.device), Progress(), {}
    against = None if keep else reference
    for name, windows in sets.items():
        scores[name] = Scores(model, processes, against.logits if against else None)
        for batch in progress.track(share(windows, processes, batch_size), f"Evaluating on {name}"):
            hidden = model.hidden(ids := batch.ids.to(processes.device))
            dense = moved(against.states[name, batch.indices], processes.device) if against else None
            scores[name].update(ids, hidden, dense)
            if reference and keep:
                reference.states[name, batch.indices] = moved(hidden, HOST)
    return by_metric(scores)
