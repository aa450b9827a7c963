"""Which statistics a run collects for each target, and how they are kept."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.whitening import Whitening
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.model.passes.runner import Key
from zssvd_pl.model.passes.statistics import statistic_key
from zssvd_pl.model.structure.targets import Structure, Target
from zssvd_pl.runtime.cache import TensorCache
from zssvd_pl.runtime.symmetric import folded, folded_size, unfolded

RequiredStatistics = dict[str, tuple[Statistic, ...]]

_NARROW_FROM = 1024  # channels
_HEADER = 200  # bytes of a file, about


def required_statistics(
    targets: Sequence[Target], method: Method, work: Workload, resources: Resources
) -> RequiredStatistics:
    """Those that the whitening names, unless less will do.

    To truncate a wide matrix W once, W C W' is enough, and that is the covariance of its few outputs. A correction
    needs C itself, so the shortcut is only for a one-shot run whose statistics no later run will find.
    """
    whitening, readers = method.whitening, Counter(target.reads for target in targets)
    reused = work.iterations or resources.statistics_dir or method.storage.needs_hessians or method.pipeline.cumulative
    reused = reused or method.prunes
    named = dict.fromkeys((*whitening.statistics, *method.storage.statistics, *method.selection.statistics))
    required = RequiredStatistics()
    for target in (target for target in targets if target.block):
        kinds = tuple(kind for kind in named if target.by_token or kind is not Statistic.GRADIENT_LENGTH)
        if target.expert_group:
            pooled = (kind for kind in kinds if kind is not Statistic.HELD_BACK_GRADIENT)  # it sees too little of that
            required[target.name] = (*pooled, Statistic.TOKEN_SHARE)
        elif not reused and whitening.shortcut and target.rows < target.columns and readers[target.reads] == 1:
            required[target.name] = whitening.shortcut
        else:
            required[target.name] = kinds
    return required


def drops_input_hessians(method: Method, work: Workload) -> bool:
    """Whether they serve only to price each matrix, as the pipeline measures them anew. Then none is ever saved."""
    wanted_later = method.selection.tokens or (work.iterations and method.correction.reuses_hessians)
    priced = method.storage.needs_hessians and Statistic.INPUT_COVARIANCE in method.whitening.statistics
    return priced and method.pipeline.measures_inputs and not wanted_later


def measured_tokens(structure: Structure, method: Method, work: Workload) -> int:
    """Those that the dense model's statistics are of."""
    return work.windows_holding(method.pipeline.dense_tokens(structure) or math.inf) * work.seq_len


def statistic_shape(kind: Statistic, target: Target, whitening: Whitening, tokens: int) -> tuple[int, ...]:
    block = whitening.output_side(target.rows, target.columns, bool(target.expert_group))
    return kind.shape(target.rows, target.columns, block, tokens)


def _is_narrow(kind: Statistic, shape: Sequence[int]) -> bool:
    """The output Hessian is damped far more than 16 bits round it, and is most of what a large model saves."""
    return kind is Statistic.OUTPUT_COVARIANCE and (shape[0] >= _NARROW_FROM or len(shape) == 3)


def saved_size(kind: Statistic, shape: tuple[int, ...]) -> int:
    if len(shape) == 1:
        return _HEADER + 4 * shape[0]
    return _HEADER + math.prod(shape[:-2]) * folded_size(shape[-1], _is_narrow(kind, shape))


def statistics_bytes(
    structure: Structure, method: Method, budget: Budget, work: Workload, required: RequiredStatistics, state: int
) -> int:
    """All that is kept: Hessians, singular vectors, and the teacher's `state` for each window."""
    inner, dropping = [target for target in structure.targets if target.block], drops_input_hessians(method, work)
    kinds = (
        (kind, t) for t in inner for kind in required[t.name] if not dropping or kind != Statistic.INPUT_COVARIANCE
    )
    tokens = measured_tokens(structure, method, work)
    sums = {statistic_key(k, t): saved_size(k, statistic_shape(k, t, method.whitening, tokens)) for k, t in kinds}
    bases = sum(4 * min(t.rows, t.columns) ** 2 for t in inner if budget.candidates[t.name].ranks and not dropping)
    teacher = (work.windows + work.generated_windows) * (method.correction.needs_teacher and work.iterations > 0)
    return sum(sums.values()) + bases + teacher * state // work.dtype.itemsize * budget.itemsize


def file_of(key: Key) -> str:
    return f"{key[0].value}-{key[1]}"


def save_statistic(cache: TensorCache, key: Key, total: Tensor) -> None:
    """A matrix comes as its lower triangle, and is used up."""
    tensors = folded(total, _is_narrow(key[0], total.shape)) if total.ndim > 1 else {"value": total}
    cache.put(file_of(key), tensors)


class SavedStatistics(Mapping[Statistic, Tensor]):
    """One target's. Each is read when it is first asked for."""

    def __init__(self, cache: TensorCache, target: Target, kinds: Sequence[Statistic]) -> None:
        self._cache, self._target, self._kinds, self._read = cache, target, kinds, dict[Statistic, Tensor]()

    def __getitem__(self, kind: Statistic) -> Tensor:
        if kind not in self._read:
            tensors = self._cache.group(file_of(statistic_key(kind, self._target)))
            self._read[kind] = tensors["value"] if "value" in tensors else unfolded(tensors)
        return self._read[kind]

    def __contains__(self, kind: object) -> bool:
        return kind in self._kinds

    def __iter__(self) -> Iterator[Statistic]:
        return iter(self._kinds)

    def __len__(self) -> int:
        return len(self._kinds)
