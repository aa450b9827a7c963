"""The method, from the dense model to iteration 0. Each epoch then corrects, and keeps or undoes its step.

All functions here are collective.
"""

from functools import partial

import torch

from zssvd_pl.algorithm.selection import Selection
from zssvd_pl.compression.allocation.allocate import Allocation, allocate, expected_losses
from zssvd_pl.compression.allocation.scoring import MatrixScores, score_matrices
from zssvd_pl.compression.allocation.size_search import search_size
from zssvd_pl.compression.allocation.uniform_check import try_uniform_ranks
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.compression.pipelines.stages import fit_stages
from zssvd_pl.compression.run import Run, prepare_calibration


def compress(run: Run, journal_key: str) -> None:
    """With a `journal_key`, finished stages are kept in files, so that a killed run goes on."""
    calibration = prepare_calibration(run)  # the given windows, and those that the model has written
    scores = score_matrices(calibration, run.weights.original)  # from their Hessians, in a sweep from the last block
    if run.plan.method.max_kl is not None:
        run.results.search = search_size(run, scores, partial(compress_to, scores, journal_key=journal_key))
    run.results.uniform = try_uniform_ranks(run, partial(compress_to, scores, run.allowed, ""))
    allocation = compress_to(scores, run.allowed, journal_key)
    run.results.set_running_sum(allocation.running_sum)
    run.results.expected_loss = expected_losses(scores, allocation)
    run.results.expert_tokens = calibration.expert_tokens()


@torch.no_grad()
def compress_to(scores: MatrixScores, allowed: int, journal_key: str = "", rule: Selection | None = None) -> Allocation:
    """Bring the targets to `allowed` bytes, by the method's selection or another `rule`."""
    allocation = allocate(scores, allowed, rule)
    encoder = Encoder(scores.calibration.weights, scores.calibration.plan.memory.rounding)
    for stage in fit_stages(scores, allocation, journal_key):
        for target, hessians in stage.hessians():
            scheme, kept = allocation.decisions[target.name]
            matrices = stage.fitted(target) if kept is None else stage.reduced(target, scheme, kept, hessians)
            encoder.add(target, scheme, matrices, hessians)  # rounds them, together with others of their shape
            del matrices, hessians  # before the next are made
        encoder.flush()
        stage.finish()
    return allocation
