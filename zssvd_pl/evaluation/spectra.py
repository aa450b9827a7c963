"""The paper's effective-rank analysis: gradients at the truncated weights have far lower rank than the weights."""

from typing import Any

from torch import Tensor

from zssvd_pl.algorithm.decomposition import effective_rank


def effective_ranks(name: str, weight: Tensor, gradient: Tensor, energy: float) -> dict[str, Any]:
    ranks = {"weight": effective_rank(weight, energy), "gradient": effective_rank(gradient, energy)}
    return {"name": name, **ranks, "ratio": ranks["gradient"] / max(1, ranks["weight"])}
