"""The plan of a run: what it compresses, to which size, and what that takes. It needs shapes, and no weights."""

from dataclasses import dataclass
from typing import Any, Self

from zssvd_pl.compression.budget import Budget
from zssvd_pl.compression.method import Method
from zssvd_pl.compression.needs import Needs, estimate
from zssvd_pl.compression.workload import Resources, Workload
from zssvd_pl.model.structure import Structure, find_structure


@dataclass(frozen=True)
class Plan:
    method: Method
    resources: Resources
    work: Workload
    structure: Structure
    budget: Budget
    needs: Needs

    @classmethod
    def make(cls, model: Any, method: Method, resources: Resources, work: Workload) -> Self:
        structure = find_structure(model, method.include, method.exclude, not work.ranks.sharded, method.takes_tables)
        budget = Budget(method, model, structure.targets)
        return cls(
            method, resources, work, structure, budget, estimate(model, structure, method, budget, work, resources)
        )
