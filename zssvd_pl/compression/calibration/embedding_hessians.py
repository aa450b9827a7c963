"""What an error in a row of the embeddings or of the head costs, in the units of the blocks' two-sided loss.

As a row of the head, an error e moves its token's logit by e'h, and costs p (1 - p) (e'h)^2 / 2 where the token has
the probability p. As an embedding it costs (e'g)^2 / 2 wherever the token is read, for the loss gradient g there. Every
token is taken to be equally frequent, so that none is given up for being rare in the calibration text.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.hessians import Cholesky, Hessians, damped_cholesky
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.model.passes.embeddings import lookup_gradients
from zssvd_pl.model.passes.runner import BlockRunner, Measurement
from zssvd_pl.model.passes.statistics import next_token_loss
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.sums import Slot, Sums, mirrored

TOKENS_PER_CHANNEL = 8  # for a covariance of the model's width
_UNCERTAINTY = 0.7  # the sum of p (1 - p) over the vocabulary, on ordinary text


def embedding_hessians(
    weights: Weights, runner: BlockRunner, embeddings: Sequence[Target], batches: Sequence[Batch]
) -> dict[Target, Tensor]:
    """For each owned embedding, the matrix M with which a row's error costs e' M e / 2 for each use. Collective."""
    model = weights.model
    slots = {
        embedding: Slot((embedding.columns, embedding.columns), weights.owners[embedding.name])
        for embedding in embeddings
    }
    sums = Sums(weights.processes, slots, partial(torch.zeros, dtype=torch.float32, device=weights.processes.device))
    share = 1 / (batches[0].step_windows * max(weights.processes.gather(batches[0].ids.shape[1])))
    lookups = [embedding for embedding in embeddings if embedding.lookup]

    def at_lookup(gradient: Tensor) -> None:
        for embedding in lookups:
            sums.add_gram(embedding, gradient, share / model.gradient_scale**2)

    def at_head(batch: Batch, ids: Tensor, hidden: Tensor) -> None:
        weight = bool(batch.indices) * share * _UNCERTAINTY * model.structure.logit_map.scale**2
        for embedding in (embedding for embedding in embeddings if embedding.tied or not embedding.lookup):
            sums.add_gram(embedding, hidden.detach(), weight)
        if lookups:
            next_token_loss(model, batch, ids, hidden)

    with lookup_gradients(model.model.get_input_embeddings(), at_lookup):
        measurement = Measurement(at_head=at_head, backward=bool(lookups))
        list(runner.run(measurement, batches, "calibration", "Calibrating the embeddings"))
    return {embedding: mirrored(total) for embedding, total in sums.totals().items()}


def embedding_file(embedding: Target) -> str:
    return f"table-{embedding.name}"


def embedding_hessians_of(embedding: Target, covariance: Tensor) -> Hessians:
    return Hessians(
        damped_cholesky(covariance, 1e-3, 0.01), Cholesky(covariance.new_full((embedding.rows,), embedding.rows**-0.5))
    )
