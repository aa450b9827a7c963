"""Which statistics a run collects for each target, and how they are kept."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.model.passes.runner import Key
from zssvd_pl.model.passes.statistics import statistic_key
from zssvd_pl.model.structure.targets import Target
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
    required: RequiredStatistics = {}
    for target in (target for target in targets if target.block):
        if target.expert_group:
            required[target.name] = (*whitening.statistics, Statistic.TOKEN_SHARE)
        elif not reused and whitening.shortcut and target.rows < target.columns and readers[target.reads] == 1:
            required[target.name] = whitening.shortcut
        else:
            required[target.name] = whitening.statistics
    return required


def _is_narrow(kind: Statistic, side: int) -> bool:
    """The output Hessian is damped far more than 16 bits round it, and is most of what a large model saves."""
    return kind is Statistic.OUTPUT_COVARIANCE and side >= _NARROW_FROM


def saved_size(kind: Statistic, shape: tuple[int, ...]) -> int:
    numbers = folded_size(shape[0], _is_narrow(kind, shape[0])) if len(shape) == 2 else 4 * math.prod(shape)
    return _HEADER + numbers


def file_of(key: Key) -> str:
    return f"{key[0].value}-{key[1]}"


def save_statistic(cache: TensorCache, key: Key, total: Tensor) -> None:
    """A matrix comes as its lower triangle, and is used up."""
    tensors = folded(total, _is_narrow(key[0], len(total))) if total.ndim == 2 else {"value": total}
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
