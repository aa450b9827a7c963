"""How far a model is from the dense one, token by token."""

from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.evaluation.reference import Reference
from zssvd_pl.model.passes.head import Head, chunk_tokens
from zssvd_pl.model.passes.working import WorkingModel
from zssvd_pl.runtime.devices import HOST, moved


class Divergence(NamedTuple):
    """In nats per token. The tokens of a window are not independent, so the standard error is over windows."""

    kl: float
    standard_error: float
    kl_99: float
    top1: float

    @classmethod
    def of(cls, kl: Tensor, agrees: Tensor, scored: Tensor) -> "Divergence":
        """From [windows, tokens] of each."""
        kl, counts = kl.double(), scored.sum(1)
        mean, windows = kl[scored].mean(), int((counts > 0).sum())
        spread = ((kl * scored).sum(1) - mean * counts).square().sum() * windows / max(1, windows - 1)
        highest = kl[scored].sort().values[round(0.99 * (int(counts.sum()) - 1))]
        error = float(spread.sqrt() / counts.sum()) if windows > 1 else torch.nan
        return cls(float(mean), error, float(highest), float(agrees[scored].double().mean()))


@torch.no_grad()
def by_token(model: WorkingModel, ids: Tensor, reference: Reference, dense: Tensor) -> tuple[Tensor, Tensor]:
    """The KL of each prediction in one window, and whether the likeliest tokens agree, given the `dense` hidden states.

    A GGUF file may lack the rows that only pad the vocabulary. What a model gives to further rows is lost to it.
    """
    hidden, found = model.hidden(ids[None].to(model.device))[0, :-1], []
    size = chunk_tokens(reference.head.out_features)
    for ours, theirs in zip(hidden.split(size), moved(dense, model.device)[:-1].split(size), strict=True):
        predicted = Head(model).logits(ours).log_softmax(-1)
        right = reference.logits(theirs)[:, : predicted.shape[1]].log_softmax(-1)
        kl = (right.exp() * (right - predicted[:, : right.shape[1]])).sum(-1)
        found.append(torch.stack([kl, (predicted.argmax(-1) == right.argmax(-1)).float()]))
    kl, agrees = moved(torch.cat(found, 1), HOST)
    return kl.clamp_min(0), agrees.bool()
