"""What the selections that prune share: the price of each unit, and the schemes for those that stay."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import torch

from zssvd_pl.algorithm.pruning import Ranking, removal_order, whole_harm
from zssvd_pl.algorithm.selection import Selected, Selection, Spectrum
from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.model.structure.couplings import Coupling, Experts
from zssvd_pl.portable.layout_zssvd import Scheme
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.devices import HOST

Pruned = dict[str, tuple[Scheme, list[int]]]  # as in `Selected`


class Deferred(Selection):
    """A rule that has seen the model."""

    def __init__(self, rule: Callable[[Sequence[Spectrum], Sequence[Candidates], int], Selected]) -> None:
        self._rule = rule

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        return self._rule(spectra, candidates, budget)


class Pruning(Selection):
    """Only narrows matrices, and factors none."""

    chooses: ClassVar[set[str]] = {"width"}

    @abstractmethod
    def decide(self, probe: SensitivityProbe, excess: int) -> Pruned:
        """Such that `excess` bytes are saved. Collective."""

    def informed(self, probe: SensitivityProbe) -> Selection:
        excess = sum(offer.sizes[-1] for offer in probe.candidates) - probe.budget
        pruned = self.decide(probe, excess)
        return Deferred(lambda *given: self.select(*given)._replace(pruned=pruned))

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        """Without a probe, everything stays."""
        return Selected([len(offer.sizes) - 1 for offer in candidates], [None] * len(candidates), [0.0])


def rankings(calibration: Calibration, couplings: Sequence[Coupling]) -> dict[Coupling, Ranking]:
    """By both Hessians of each consumer. They are saved, as they serve any size. Collective."""
    weights, cache, hessians, found = calibration.weights, calibration.cache, calibration.hessians(), {}
    prefix = f"ranking-{digest(calibration.plan.method.whitening.describe(), calibration.variant)}"
    owned = [coupling for coupling in couplings if weights.owns(coupling.consumer)]
    for coupling in calibration.runner.progress.track(owned, "Pricing widths"):
        if (file := f"{prefix}-{coupling.consumer.name}") not in cache:
            if isinstance(coupling, Experts):
                harms = [whole_harm(weights.original(target), hessians.of(target)) for target in coupling.writers]
                ranking = Ranking(sorted(range(coupling.units), key=harms.__getitem__), sorted(harms))
            else:
                size = coupling.consumer.columns // coupling.units
                ranking = removal_order(weights.original(coupling.consumer), hessians.of(coupling.consumer), size)
            cache.put(file, {name: torch.tensor(values, device=HOST) for name, values in ranking._asdict().items()})
        found[coupling.consumer.name] = Ranking(*(tensor.tolist() for tensor in cache.read(file, *Ranking._fields)))
    found = weights.processes.merge(found)
    return {coupling: found[coupling.consumer.name] for coupling in couplings}


def keeping(kept: Mapping[Coupling, Sequence[int]], offset: bool = False) -> Pruned:
    """From the units that stay."""
    return {
        target.name: (scheme, coupling.indices(target, units))
        for coupling, units in kept.items()
        for target, scheme in coupling.schemes(units, offset).items()
    }
