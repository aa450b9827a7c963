"""The paper's effective-rank analysis: gradients at the truncated weights have far lower rank than the weights."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from zssvd_pl.algorithm.decomposition import effective_rank
from zssvd_pl.evaluation import charts


def effective_ranks(name: str, weight: Tensor, gradient: Tensor, energy: float) -> dict[str, Any]:
    ranks = {"weight": effective_rank(weight, energy), "gradient": effective_rank(gradient, energy)}
    return {"name": name, **ranks, "ratio": ranks["gradient"] / max(1, ranks["weight"])}


def render(blocks: Mapping[str, Sequence[dict[str, Any]]], energy: float) -> str:
    sections = {}
    for block, rows in blocks.items():
        bars = {}
        for row in rows:
            name = row["name"].rpartition(".")[2] if len(rows) <= 8 else row["name"].removeprefix(f"{block}.")
            name += "'" * (f"{name} weight" in bars)
            bars[f"{name} weight"] = (row["weight"], str(row["weight"]))
            bars[f"{name} gradient"] = (row["gradient"], f"{row['gradient']} ({row['ratio']:.2f})")
        sections[block] = charts.bars(bars)
    return charts.page(f"Components that hold {energy:.0%} of the energy", sections)
