"""What must be pruned together: an MLP's channels, an attention's groups of heads, or a layer's experts.

Each is guessed from the shapes and the order of the layers, and a probe then decides.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from zssvd_pl.model.structure.probe import Probe
from zssvd_pl.model.structure.targets import Structure, Target, expert_groups, is_router, probe_of
from zssvd_pl.portable.layout_pruned_zssvd import COLUMNS, ROWS, PrunedScheme

CHANNELS, HEADS, EXPERTS = "channels", "heads", "experts"


@dataclass(frozen=True, eq=False)
class Coupling(ABC):
    """Matrices that share `units` of one kind, of which the `least` must stay."""

    kind: str
    units: int
    least: int
    targets: tuple[Target, ...]

    @property
    def consumer(self) -> Target:
        """The matrix that reads what the units give."""
        return self.targets[-1]

    @abstractmethod
    def schemes(self, kept: Sequence[int], offset: bool = False) -> dict[Target, PrunedScheme]:
        """Of those that shrink when only some units are kept."""

    @abstractmethod
    def indices(self, target: Target, kept: Sequence[int]) -> list[int]:
        """The rows or columns that such a target keeps."""


@dataclass(frozen=True, eq=False)
class Features(Coupling):
    """A unit is some rows of each producer, and some adjacent columns of the consumer.

    Attributes:
        segments: For each target, a unit's size in each of the stretches that its rows or columns come in.
    """

    segments: tuple[tuple[int, ...], ...]

    @property
    def producers(self) -> tuple[Target, ...]:
        return self.targets[:-1]

    @property
    def size(self) -> int:
        """A unit's columns of the consumer."""
        return self.segments[-1][0]

    def schemes(self, kept: Sequence[int], offset: bool = False) -> dict[Target, PrunedScheme]:
        pairs = zip(self.producers, self.segments, strict=False)
        found = {target: PrunedScheme.keeping(len(kept) * sum(sizes), ROWS) for target, sizes in pairs}
        found[self.consumer] = PrunedScheme.keeping(len(kept) * self.size, COLUMNS, offset)
        return found if len(kept) < self.units else {}

    def indices(self, target: Target, kept: Sequence[int]) -> list[int]:
        sizes = self.segments[self.targets.index(target)]
        starts = itertools.accumulate((size * self.units for size in sizes), initial=0)
        stretches = zip(starts, sizes, strict=False)
        return [start + unit * size + place for start, size in stretches for unit in kept for place in range(size)]


@dataclass(frozen=True, eq=False)
class Experts(Coupling):
    """A unit is one expert. The targets go by the matrix, and then by the expert.

    Attributes:
        router: The module that computes a logit for each expert.
        holders: How the names of all tensors begin that have a part for each expert.
    """

    router: str
    holders: tuple[str, ...]

    @property
    def writers(self) -> tuple[Target, ...]:
        return self.targets[-self.units :]

    def schemes(self, kept: Sequence[int], offset: bool = False) -> dict[Target, PrunedScheme]:
        staying = set(kept)
        return {t: PrunedScheme.keeping(0) for place, t in enumerate(self.targets) if place % self.units not in staying}

    def indices(self, target: Target, kept: Sequence[int]) -> list[int]:
        return []


def find_couplings(model: Any, structure: Structure) -> list[Coupling]:
    """Those whose matrices are all targets."""
    by_role: dict[tuple[str, int], list[Features]] = {}
    for producers, consumer in _feeding(structure):
        for number, guess in enumerate(_guesses(model, producers, consumer)):
            by_role.setdefault((consumer.name.removeprefix(consumer.block), number), []).append(guess)
    probe, found = probe_of(model), dict[str, Coupling]()
    for guesses in by_role.values():
        if guesses[0].consumer.name not in found and _holds(probe, guesses):
            found |= {guess.consumer.name: guess for guess in guesses}
    ordered = [found[name] for name in structure.calls if name in found]
    return [*ordered, *_experts(model, expert_groups(structure.targets))]


def _feeding(structure: Structure) -> Iterator[tuple[list[Target], Target]]:
    """The readers of one input, and the layer that runs next if it goes back to that input's width."""
    targets = {target.name: target for target in structure.targets if target.block and not target.expert_group}
    called = (targets.get(name) for name in structure.calls)
    stages = [list(filter(None, stage)) for _, stage in itertools.groupby(called, lambda t: t and t.reads)]
    for producers, readers in itertools.pairwise(stages):
        if not producers or len(readers) != 1:
            continue
        (consumer,) = readers
        if producers[0].block == consumer.block and producers[0].columns == consumer.rows:
            yield producers, consumer


def _guesses(model: Any, producers: list[Target], consumer: Target) -> Iterator[Features]:
    """A fused layer has its parts one after another, or each unit's rows together."""
    config, attends = model.config.get_text_config(), any(word in consumer.name for word in ("attn", "attention"))
    heads = getattr(config, "num_key_value_heads", None) or getattr(config, "num_attention_heads", 0)
    units = heads if attends else consumer.columns
    if not isinstance(units, int) or units < 2 or consumer.columns % units or any(t.rows % units for t in producers):
        return
    size, together = consumer.columns // units, [(target.rows // units,) for target in producers]
    rest = together[0][0] - size
    apart = (size, rest // 2, rest // 2) if attends else (size, rest)
    fused = len(producers) == 1 and rest > 0 and sum(apart) == together[0][0]
    for segments in ([apart], together) if fused else (together,):
        yield Features(HEADS if attends else CHANNELS, units, 1, (*producers, consumer), (*segments, (size,)))


def _holds(probe: Probe, guesses: Sequence[Features]) -> bool:
    """Whether silencing every other unit changes nothing but those units' inputs of the consumer."""
    silent = {t.name: guess.indices(t, range(0, guess.units, 2)) for guess in guesses for t in guess.targets}
    ignored = {guess.consumer.name: silent.pop(guess.consumer.name) for guess in guesses}
    return probe.changes_only(silent, ignored)


def _experts(model: Any, groups: Mapping[str, list[Target]]) -> Iterator[Experts]:
    """Only under a router that goes by its logits alone, so that masking some is the same as removing them."""
    grouped = (getattr(model.config.get_text_config(), "n_group", None) or 1) > 1
    for scope, names in itertools.groupby(groups, lambda name: name.rsplit(".", 2)[0]):
        targets = tuple(target for name in names for target in groups[name])
        count, holders = targets[0].experts, {f"{target.expert_group.rpartition('.')[0]}." for target in targets}
        tensors = model.get_submodule(scope).state_dict(prefix=f"{scope}.").items()
        per_expert = [
            name for name, one in tensors if one.shape[:1] == (count,) and not name.startswith(tuple(holders))
        ]
        routers = {name.rpartition(".")[0] for name in per_expert}
        plain = all(name.endswith((".weight", ".bias")) for name in per_expert) and all(
            target.fused for target in targets
        )
        if len(routers) == 1 and plain and not grouped and is_router(model, router := routers.pop()):
            chosen = round(targets[0].share * count)
            yield Experts(EXPERTS, count, chosen, targets, router, (*sorted(holders), f"{router}."))
