"""From saved statistics to each target's Hessians."""

from collections import ChainMap
from collections.abc import Mapping
from typing import NamedTuple, cast

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import SKETCH, Statistic
from zssvd_pl.algorithm.hessians import Cholesky, Hessians
from zssvd_pl.algorithm.pooling import borrowing
from zssvd_pl.algorithm.trust import Trust, trust_in
from zssvd_pl.compression.calibration.embedding_hessians import embedding_file, embedding_hessians_of
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.statistics import SavedStatistics
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.model.structure.targets import Target, expert_groups
from zssvd_pl.runtime.cache import TensorCache

_PER_LAYER = {Statistic.INPUT_FISHER, Statistic.WEIGHTED_INPUT}  # they differ between layers that share an input
_GRADIENT_WORTH = 1 / 3  # of a token: a few have most of the gradient


class TokenCounts(NamedTuple):
    """Of the whole calibration text, and of the parts that the two Hessians have seen."""

    text: int
    inputs: int
    outputs: int


class SavedHessians:
    """For owned targets. Taken in their order, those that read one input share its factor, and experts their pools.

    Args:
        inputs: Covariances that stand in for the saved ones. Each is taken out once it has served.
        trust: In each target's output Hessian, by its name. What is missing is found, and added.
    """

    def __init__(
        self,
        plan: Plan,
        weights: Weights,
        cache: TensorCache,
        tokens: TokenCounts,
        inputs: dict[Target, Tensor],
        trust: dict[str, Trust],
    ) -> None:
        self._weights, self._readers = weights, dict[str, list[Target]]()
        for target in plan.structure.targets:
            self._readers.setdefault(target.reads, []).append(target)
        self._plan, self._cache, self._tokens, self._inputs = plan, cache, tokens, inputs
        self._whitening, self._trust = plan.method.whitening, trust
        self._expert_groups = expert_groups(plan.structure.targets)
        self._reads, self._cholesky, self._pools = "", Cholesky(), dict[str, dict[Statistic, Tensor]]()

    def of(self, target: Target) -> Hessians:
        if not target.block:
            self._reads, self._cholesky = "", Cholesky()
            return embedding_hessians_of(target, self._cache[embedding_file(target)])
        statistics = self._statistics(target)
        if target.expert_group:
            statistics = self._with_borrowed(target, statistics)
        self._inputs.pop(target, None)
        columns = [
            self._weights.reach(one)[1] for one in ([target] if target.expert_group else self._readers[target.reads])
        ]
        reach = {
            Statistic.COLUMN_REACH: torch.stack(
                [one / one.sort().values[len(one) // 2].clamp_min(1e-20) for one in columns]
            ).sum(0)
        }
        reach[Statistic.ROW_REACH] = self._weights.reach(target)[0]
        statistics = ChainMap(reach, cast(dict[Statistic, Tensor], statistics))
        if target.reads != self._reads or target.expert_group or not _PER_LAYER.isdisjoint(statistics):
            self._reads, self._cholesky = target.reads, Cholesky()  # the old one goes before the new one is made
            prior = self._whitening.prior_weight(target.columns, self._tokens.inputs)
            self._cholesky = self._whitening.input_cholesky(statistics).blended(prior)
            if Statistic.INPUT_SIXTH in statistics:
                self._cholesky.peak = statistics[Statistic.INPUT_SIXTH] ** (1 / 6) * self._tokens.outputs ** (1 / 6)
        hessians = Hessians(self._cholesky, self._output(target, statistics))
        if self._readers[target.reads][-1] == target:
            self._reads, self._cholesky = "", Cholesky()
        return hessians

    def _output(self, target: Target, statistics: Mapping[Statistic, Tensor]) -> Cholesky:
        output, reach = self._whitening.output_cholesky(statistics), statistics[Statistic.ROW_REACH]
        prior = self._whitening.prior_weight(output.side, self._tokens.outputs * _GRADIENT_WORTH)
        if not prior or Statistic.HELD_BACK_GRADIENT not in statistics:
            return output.blended(prior)
        hessian = output.hessian(reach)
        if target.name not in self._trust:
            gradients = statistics[Statistic.HELD_BACK_GRADIENT].view(SKETCH, -1)
            self._trust[target.name] = trust_in(hessian, prior, gradients, reach)
        return Cholesky(matrix=self._trust[target.name].applied(hessian, reach))

    def _statistics(self, target: Target) -> Mapping[Statistic, Tensor]:
        saved = SavedStatistics(self._cache, target, self._plan.statistics[target.name])
        given = {Statistic.INPUT_COVARIANCE: self._inputs[target]} if target in self._inputs else {}
        return ChainMap(given, cast(dict[Statistic, Tensor], saved))

    def _with_borrowed(self, target: Target, statistics: Mapping[Statistic, Tensor]) -> Mapping[Statistic, Tensor]:
        members = self._expert_groups[target.expert_group]
        if target.expert_group not in self._pools:
            self._pools = {name: pool for name, pool in self._pools.items() if name.startswith(f"{target.block}.")}
            pool = self._pools[target.expert_group] = {
                kind: torch.zeros_like(value) for kind, value in statistics.items()
            }
            for member in members:
                for kind, value in self._statistics(member).items():
                    pool[kind] += value
        pool = self._pools[target.expert_group]
        seen = pool[Statistic.TOKEN_SHARE]
        return borrowing(statistics, pool, len(members), self._tokens.text) if seen else statistics
