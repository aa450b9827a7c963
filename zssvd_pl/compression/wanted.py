"""Which statistics a run collects for each target."""

from collections import Counter
from collections.abc import Sequence

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.compression.method import Method
from zssvd_pl.compression.workload import Resources, Workload
from zssvd_pl.model.structure import Target

Wanted = dict[str, tuple[Statistic, ...]]


def wanted_statistics(targets: Sequence[Target], method: Method, work: Workload, resources: Resources) -> Wanted:
    """Those that the whitening names, unless less will do.

    To truncate a wide matrix W once, W C W' is enough, and that is the covariance of its few outputs. A correction
    needs C itself, so the shortcut is only for a one-shot run whose statistics no later run will find.
    """
    whitening, readers = method.whitening, Counter(target.reads for target in targets)
    once = not (work.iterations or resources.statistics_dir or method.storage.rounds)
    wanted: Wanted = {}
    for target in (target for target in targets if target.block):
        if target.family:
            wanted[target.name] = (*whitening.statistics, Statistic.TOKEN_SHARE)
        elif once and whitening.shortcut and target.rows < target.columns and readers[target.reads] == 1:
            wanted[target.name] = whitening.shortcut
        else:
            wanted[target.name] = whitening.statistics
    return wanted
