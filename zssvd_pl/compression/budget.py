"""The bytes that a method allows on one model."""

import functools
from typing import Any

from zssvd_pl.compression.method import DEFAULT_RETENTION, Method
from zssvd_pl.errors import require
from zssvd_pl.model.dense import stored_size
from zssvd_pl.model.structure import Target


class Budget:
    """Sizes in bytes: of the dense targets, of everything else, and what the targets may take."""

    def __init__(self, method: Method, model: Any, targets: list[Target]) -> None:
        self.itemsize: int = model.dtype.itemsize
        costs = functools.cache(method.storage.costs)
        self.costs = {target.name: costs(target.rows, target.columns, self.itemsize) for target in targets}
        self.dense = sum(target.weight(model).nbytes for target in targets)
        self.other = stored_size(model) - self.dense
        if method.target_bytes is None:
            self.allowed = int((method.retention or DEFAULT_RETENTION) * self.dense)
        else:
            self.allowed = method.target_bytes - self.other
        self._method = method
        self.check_reachable(targets)

    @functools.cached_property
    def expected(self) -> int:
        """About what the targets will take: less than allowed if they fit without losing any component."""
        return min(self.allowed, sum(cost.sizes[-1] for cost in self.costs.values()))

    def check_reachable(self, reducible: list[Target]) -> int:
        """What the `reducible` targets may take when the others stay dense."""
        names = {target.name for target in reducible}
        fixed = sum(cost.sizes[-1] for name, cost in self.costs.items() if name not in names)
        costs = [self.costs[target.name] for target in reducible]
        least = fixed + self._method.selection.smallest_size(costs, self.allowed - fixed)
        if self._method.target_bytes is None:
            problem = (
                f"--model.retention {self._method.retention} cannot be reached; the least is {least / self.dense:.4f}"
            )
        else:
            problem = (
                f"--model.target_bytes {self._method.target_bytes} cannot be reached; the least is {least + self.other}"
            )
        require(least <= self.allowed, f"{problem}. Raise it, or lower the selection's floor or the rank multiple.")
        return self.allowed - fixed
