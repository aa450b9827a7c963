"""The search for the least size that keeps within `max_kl`."""

import math
from collections.abc import Callable
from typing import Any

from zssvd_pl.algorithm.search import least_within
from zssvd_pl.compression.allocation.scoring import MatrixScores
from zssvd_pl.compression.run import Run
from zssvd_pl.data.datamodule import HELD_OUT
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.runtime.sizes import format_size


def search_size(run: Run, scores: MatrixScores, compress_to: Callable[[int], object]) -> dict[str, Any]:
    """The least bytes `allowed` for the targets with which the uncorrected model meets it, and the sizes `tried`."""
    budget, bound, tried = run.plan.budget, run.plan.method.max_kl or 0, list[list[float]]()

    def kl_at(allowed: int) -> float:
        if allowed < budget.least(scores.reducible, allowed):
            return math.inf
        compress_to(allowed)
        kl, size = run.validation.take("", HELD_OUT)["kl"][HELD_OUT], run.measure_sizes()["model_bytes"]
        run.progress.say(f"At {format_size(size)} the held-out KL is {kl:.4g}.")
        tried.append([size, kl])
        return kl

    largest = budget.largest - (budget.largest == budget.dense)  # the dense model is no answer
    allowed = least_within(kl_at, budget.least(scores.reducible, 0), largest, bound)
    if allowed is None:
        size, kl = min(tried, key=lambda point: point[1])
        raise ZSSVDError(
            f"No size meets --model.max_kl {bound}: the least held-out KL was {kl:.4g}, at {format_size(size)}. Raise "
            f"the bound, or {run.plan.method.storage.way_closer}."
        )
    return {"allowed": allowed, "tried": tried}
