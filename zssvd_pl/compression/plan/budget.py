"""The bytes that a method allows on one model."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.compression.plan.formats import Format
from zssvd_pl.compression.plan.method import SIZES, Method
from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.source.dense import stored_size
from zssvd_pl.model.structure.couplings import Coupling
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import Scheme, layout_of


class Budget:
    """Sizes in bytes: of the dense targets, of everything else, and what the targets may take.

    `unused` is what the source holds beside the model, which an export keeps too. Where the run is for another
    format, the targets count as that holds them, and `beside` is what it has in place of `other`.

    Under `max_kl` the size is not known beforehand, so the largest is allowed. `couplings` are what may be pruned.
    """

    def __init__(
        self,
        method: Method,
        model: Any,
        targets: list[Target],
        format: Format,
        unused: int = 0,
        couplings: Sequence[Coupling] = (),
    ) -> None:
        self.couplings, self.method, self._targets = couplings, method, targets
        self.against_removing = functools.cache(self._against_removing)
        self.itemsize: int = model.dtype.itemsize
        self._format, self._by_shape = format, functools.cache(self._candidates)
        self.dense = sum(target.weight(model).nbytes for target in targets)
        self.dense_embeddings = sum(target.weight(model).nbytes for target in targets if not target.block)
        self.other = stored_size(model) + unused - self.dense
        self.beside = format.other_bytes(model, targets) or self.other
        # The option that gives the size, and the bytes of the targets for its value v: v * unit - offset.
        self._option = next(name for name in SIZES if getattr(method, name) is not None)
        weights = sum(target.rows * target.columns for target in targets)
        scales = {"retention": (self.dense, 0), "target_bytes": (1, self.beside), "bits_per_weight": (weights / 8, 0)}
        self._unit, self._offset = scales.get(self._option, (1, self.beside))
        given = None if method.max_kl else int(getattr(method, self._option) * self._unit) - self._offset
        self._schemes = functools.cache((method.storage.at(8 * given / weights) if given else method.storage).schemes)
        self.candidates = {target.name: self._candidates_of(target) for target in targets}
        for unit in self.units(targets):
            self._keep_common(unit)
        self.largest = sum(offer.sizes[-1] for offer in self.candidates.values())
        self.allowed = self.largest if given is None else given

    @functools.cached_property
    def expected(self) -> int:
        """About what the targets will take: less than allowed if they fit without losing any component."""
        return min(self.allowed, self.largest)

    def size(self, rows: int, columns: int, scheme: Scheme | None) -> int:
        return (
            self._format.size(layout_of(rows, columns, scheme), self.itemsize)
            if scheme
            else rows * columns * self.itemsize
        )

    def saving(self, coupling: Coupling, width: int, offset: bool = False) -> int:
        """The bytes that keeping only so many units takes from its targets' largest schemes."""
        return self.saved_by(coupling.schemes(range(width), offset))

    def saved_by(self, schemes: Mapping[Target, Scheme]) -> int:
        """The bytes that these take from their targets' largest schemes."""
        return sum(
            self.candidates[t.name].sizes[-1] - self.size(t.rows, t.columns, scheme) for t, scheme in schemes.items()
        )

    def _against_removing(self, blocks: tuple[str, ...]) -> str:
        """Why the format cannot hold the model without these; empty if it can."""
        emptied = (one.schemes(range(0)) for one in self.couplings if one.consumer.block in blocks)
        try:
            self._format.require_holds(
                self._targets, {t.name: one for schemes in emptied for t, one in schemes.items()}
            )
        except ZSSVDError as error:
            return str(error)
        return ""

    @property
    def repacked(self) -> int:
        """What writing the result holds beside it."""
        return self.expected * self._format.repacks

    def units(self, targets: list[Target]) -> list[list[Target]]:
        """Those that must share a scheme."""
        found: dict[str, list[Target]] = {}
        for target in targets:
            found.setdefault(self._format.unit(target), []).append(target)
        return list(found.values())

    def joint(self, unit: list[Target]) -> Candidates:
        first, *others = (self.candidates[target.name] for target in unit)
        sizes = zip(first.sizes, *(offer.sizes for offer in others), strict=True)
        return Candidates(first.schemes, list(map(sum, sizes)), first.break_even) if others else first

    def _candidates_of(self, target: Target) -> Candidates:
        schemes = self._schemes(target.rows, target.columns)
        refused = self._format.refused(target, schemes)
        found = self._by_shape(target.rows, target.columns, not target.block, refused)
        if found.schemes[-1] is None and (reason := self._format.unsupported_reason(target, None)):
            raise ZSSVDError(self._format.unsupported_reason(target, schemes[-1]) if refused else reason)
        return self._format.arranged(target, found)

    def _candidates(self, rows: int, columns: int, embeddings: bool, refused: frozenset[int]) -> Candidates:
        schemes = enumerate(self._schemes(rows, columns))
        allowed = [
            scheme for place, scheme in schemes if place not in refused and not (embeddings and scheme and scheme.rank)
        ]
        allowed = [
            self.method.storage.embedding_scheme(scheme) if embeddings and scheme else scheme for scheme in allowed
        ]
        return Candidates.among(allowed, functools.partial(self.size, rows, columns), rows, columns)

    def _keep_common(self, unit: list[Target]) -> None:
        if len(unit) == 1:
            return
        offers = [self.candidates[target.name] for target in unit]
        schemes = [f for f in offers[0].schemes if not (f and f.rank) and all(f in other.schemes for other in offers)]
        require(schemes, f"{unit[0].name} and {unit[-1].name} must share a scheme, and have none in common.")
        for target, old in zip(unit, offers, strict=True):
            self.candidates[target.name] = Candidates(
                schemes, [old.sizes[old.schemes.index(f)] for f in schemes], old.break_even
            )

    def fixed(self, reducible: list[Target]) -> int:
        """What the others take, which stay in their largest scheme."""
        return self.largest - sum(self.candidates[target.name].sizes[-1] for target in reducible)

    def least(self, reducible: list[Target], allowed: int) -> int:
        """The selection's floor may depend on what is allowed."""
        candidates, fixed = [self.candidates[target.name] for target in reducible], self.fixed(reducible)
        selection = self.method.selection
        return fixed + selection.smallest_size(candidates, max(0, allowed - fixed)) - selection.removable(self)

    def reach(self, reducible: list[Target]) -> tuple[float, float]:
        """The least and the most that the size's option can usefully be."""
        least = self.least(reducible, self.least(reducible, 0))
        return (least + self._offset) / self._unit, (self.largest + self._offset) / self._unit

    def check_reachable(self, reducible: list[Target]) -> None:
        least = self.least(reducible, self.allowed)
        value = least + self._offset if self._unit == 1 else f"{math.ceil(1e4 * least / self._unit) / 1e4:.4f}"
        require(
            least <= self.allowed,
            f"--model.{self._option} {getattr(self.method, self._option)} cannot be reached; the least is {value}. "
            + self._format.smaller,
        )
