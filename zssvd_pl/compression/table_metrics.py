"""What an error in a row of the embeddings or of the head costs, in the units of the blocks' two-sided metric.

As a row of the head, an error e moves its token's logit by e'h, and costs p (1 - p) (e'h)^2 / 2 where the token has
the probability p. As an embedding it costs (e'g)^2 / 2 wherever the token is read, for the loss gradient g there. Every
token is taken to be equally frequent, so that none is given up for being rare in the calibration text.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.whitening import Metric, Root, cholesky_root
from zssvd_pl.compression.draft import Draft
from zssvd_pl.model.statistics import next_token_loss
from zssvd_pl.model.structure import Target
from zssvd_pl.model.sweep import Measurement
from zssvd_pl.model.tables import lookup_gradients
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.sums import Slot, Sums, mirrored

TOKENS_PER_CHANNEL = 8  # for a covariance of the model's width
_UNCERTAINTY = 0.7  # the sum of p (1 - p) over the vocabulary, on ordinary text


def table_covariances(draft: Draft, tables: Sequence[Target], batches: Sequence[Batch]) -> dict[str, Tensor]:
    """For each owned table, the matrix M with which a row's error costs e' M e / 2 for each use. Collective."""
    model, weights = draft.weights.model, draft.weights
    slots = {table.name: Slot((table.columns, table.columns), weights.owners[table.name]) for table in tables}
    sums = Sums(weights.ranks, slots, partial(torch.zeros, dtype=torch.float32, device=weights.ranks.device))
    share = 1 / (batches[0].step_windows * draft.plan.work.seq_len)
    lookups = [table for table in tables if table.lookup]

    def at_lookup(gradient: Tensor) -> None:
        for table in lookups:
            sums.add_gram(table.name, gradient, share / model.gradient_scale**2)

    def at_head(batch: Batch, ids: Tensor, hidden: Tensor) -> None:
        weight = bool(batch.indices) * share * _UNCERTAINTY * model.structure.logit_map.scale**2
        for table in (table for table in tables if table.tied or not table.lookup):
            sums.add_gram(table.name, hidden.detach(), weight)
        if lookups:
            next_token_loss(model, batch, ids, hidden)

    with lookup_gradients(model.model.get_input_embeddings(), at_lookup):
        measurement = Measurement(at_head=at_head, backward=bool(lookups))
        list(draft.sweeper.run(measurement, batches, "calibration", "Calibrating the embeddings"))
    return {name: mirrored(total) for name, total in sums.totals().items()}


def table_metric(table: Target, covariance: Tensor) -> Metric:
    return Metric(cholesky_root(covariance, 1e-3, 0.01), Root(covariance.new_full((table.rows,), table.rows**-0.5)))
