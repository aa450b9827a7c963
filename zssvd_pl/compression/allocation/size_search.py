"""The search for the least size that keeps within `max_kl`."""

import math
from typing import Any

from zssvd_pl.algorithm.search import least_within
from zssvd_pl.compression.compress import Truncator
from zssvd_pl.compression.state.record import Record
from zssvd_pl.compression.validation import Validation
from zssvd_pl.data.datamodule import HELD_BACK
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.runtime.sizes import format_size


def search_size(truncator: Truncator, validation: Validation, record: Record, bound: float) -> dict[str, Any]:
    """The least bytes `allowed` for the targets with which the uncorrected model meets it, and the sizes `tried`."""
    budget, tried = record.plan.budget, list[list[float]]()

    def kl_at(allowed: int) -> float:
        if allowed < budget.least(truncator.reducible, allowed):
            return math.inf
        truncator.truncate_to(allowed)
        kl, size = validation.take("", HELD_BACK)["kl"][HELD_BACK], record.sizes()["model_bytes"]
        record.progress.say(f"At {format_size(size)} the held-back KL is {kl:.4g}.")
        tried.append([size, kl])
        return kl

    largest = budget.largest - (budget.largest == budget.dense)  # the dense model is no answer
    allowed = least_within(kl_at, budget.least(truncator.reducible, 0), largest, bound)
    if allowed is None:
        size, kl = min(tried, key=lambda point: point[1])
        fix = "use a recipe that loses less, such as mixed"
        if record.plan.method.storage.quantizes:
            fix = "let the storage offer more bits, or leave the embeddings whole by --model.storage.tables false"
        raise ZSSVDError(
            f"No size meets --model.max_kl {bound}: the least held-back KL was {kl:.4g}, at {format_size(size)}. Raise "
            f"the bound, or {fix}."
        )
    return {"allowed": allowed, "tried": tried}
