"""Turning matrices into their stored tensors, those of one shape together where that is quicker."""

from torch import Tensor

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.storage import Job, MatrixShape
from zssvd_pl.compression.state.weights import Weights, require_finite
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.portable.layout_zssvd import Scheme, layout_of

_MOST_TOGETHER = 64


class Encoder:
    """Matrices wait for others of their kind while they take no more than `budget` bytes, and until `flush`."""

    def __init__(self, weights: Weights, budget: int) -> None:
        self._weights, self._budget = weights, budget
        self._waiting: dict[object, dict[Target, Job]] = {}

    def add(
        self, target: Target, scheme: Scheme | None, value: Factors | Tensor | list[Tensor], hessians: Hessians
    ) -> None:
        """Have an owned target stored in a scheme, as near to `value` under the Hessians as that allows."""
        assert scheme is not None
        matrices = (
            [value.right, value.left] if isinstance(value, Factors) else [value] if isinstance(value, Tensor) else value
        )
        require_finite(target, matrices)
        layout = layout_of(target.rows, target.columns, target.placed(scheme))
        key = self._weights.storage.batch_key(layout)
        self._waiting.setdefault(key, {})[target] = Job(layout, matrices, hessians)
        if not (key and target.block) or len(self._waiting[key]) == _MOST_TOGETHER:
            self._encode(key)
        while self._waiting and sum(map(self._size, self._waiting)) > self._budget:
            self._encode(max(self._waiting, key=self._size))

    def flush(self) -> None:
        for key in list(self._waiting):
            self._encode(key)

    def _size(self, key: object) -> int:
        jobs = self._waiting[key].items()
        shapes = (MatrixShape(target.rows, target.columns, job.hessians.output.side) for target, job in jobs)
        return sum(map(self._weights.storage.batch_bytes, shapes))

    def _encode(self, key: object) -> None:
        jobs, weights = self._waiting.pop(key), self._weights
        for (target, job), tensors in zip(
            jobs.items(), weights.storage.encode(list(jobs.values()), weights.dtype), strict=True
        ):
            weights.put(target, job.layout.scheme, tensors)
