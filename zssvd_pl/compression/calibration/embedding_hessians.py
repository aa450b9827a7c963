"""What an error in a row of the embeddings or of the head costs, in the units of the blocks' two-sided loss.

As a row of the head, an error e moves its token's logit by e'h, and costs p (1 - p) (e'h)^2 / 2 where the token has
the probability p. As an embedding it costs (e'g)^2 / 2 wherever the token is read, for the loss gradient g there. Every
token is taken to be equally frequent, so that none is given up for being rare in the calibration text.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import Cholesky, Hessians, damped_cholesky
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.model.passes.embeddings import lookup_gradients
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.sums import Slot, Sums, mirrored

_UNCERTAINTY = 0.7  # the sum of p (1 - p) over the vocabulary, on ordinary text


class EmbeddingSums:
    """For each owned embedding, the matrix M with which a row's error costs e' M e / 2 for each use.

    They are summed over `tokens` in a backward pass that has other work too.
    """

    def __init__(self, weights: Weights, embeddings: Sequence[Target], tokens: int) -> None:
        slots = {target: Slot((target.columns, target.columns), weights.owners[target.name]) for target in embeddings}
        zeros = partial(torch.zeros, dtype=torch.float32, device=weights.processes.device)
        self._model, self._share, self._sums = weights.model, 1 / tokens, Sums(weights.processes, slots, zeros)
        self._lookups = [target for target in embeddings if target.lookup]

    def at_lookups(self) -> AbstractContextManager[None]:
        def add(gradient: Tensor) -> None:
            for target in self._lookups:
                self._sums.add_gram(target, gradient, self._share / self._model.gradient_scale**2)

        return lookup_gradients(self._model.model.get_input_embeddings(), add) if self._lookups else nullcontext()

    def at_head(self, batch: Batch, hidden: Tensor) -> None:
        weight = bool(batch.indices) * self._share * _UNCERTAINTY * self._model.structure.logit_map.scale**2
        for target in (target for target in self._sums.slots if target.tied or not target.lookup):
            self._sums.add_gram(target, hidden, weight)

    def totals(self) -> dict[Target, Tensor]:
        """Collective."""
        return {target: mirrored(total) for target, total in self._sums.totals().items()}


def embedding_file(embedding: Target) -> str:
    return f"table-{embedding.name}"


def embedding_hessians_of(embedding: Target, covariance: Tensor) -> Hessians:
    return Hessians(
        damped_cholesky(covariance, 1e-3, 0.01), Cholesky(covariance.new_full((embedding.rows,), embedding.rows**-0.5))
    )
