"""Selections that must run the model, and not only read its spectra."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from zssvd_pl.algorithm.selection import Selected, Selection, Spectrum, Uniform
from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.model.passes.head import Head
from zssvd_pl.model.passes.runner import Measurement
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.runtime.batches import Batch


class Start(NamedTuple):
    """A block's number, and what enters it for each batch."""

    place: int
    states: Sequence[Any]


@dataclass(frozen=True)
class SensitivityProbe:
    """The dense model with its calibration text. Its passes are collective.

    Attributes:
        targets: Those that share `budget` bytes.
        truncated: Gives an owned target's factors for some of its components.
    """

    calibration: Calibration
    targets: list[Target]
    budget: int
    truncated: Callable[[Target, Sequence[int]], Factors]

    @property
    def candidates(self) -> list[Candidates]:
        return [self.calibration.plan.budget.candidates[target.name] for target in self.targets]

    @property
    def retention(self) -> float:
        return self.budget / sum(options.sizes[-1] for options in self.candidates)

    def batches(self, windows: int, first: int = 0) -> list[Batch]:
        count = len(self.calibration.corpus.windows)
        return self.calibration.batches([(first + number) % count for number in range(min(windows, count))])

    def loss(self, batches: Sequence[Batch], backward: bool = False, start: Start | None = None) -> float:
        """The mean next-token loss of the model as it is. `backward` also sends its gradient back. Otherwise the
        blocks before a `start` need not run."""
        model, sums = self.calibration.weights.model, [0.0]
        share = 1 / (batches[0].step_windows * (batches[0].ids.shape[1] - 1))

        def at_head(batch: Batch, ids: Tensor, hidden: Tensor) -> None:
            weight = share * bool(batch.indices)
            sums.append(float(Head(model).compare(hidden, ids)[0]) * weight)
            if backward:
                Head(model).backward(hidden, ids, weight)

        measurement, runner = Measurement(at_head=at_head, backward=backward), self.calibration.runner
        if start is None:
            list(runner.run(measurement, batches, "selection"))
        else:
            runner.advance(model.structure.blocks[start.place :], batches, start.states, measurement)
        return sum(self.calibration.weights.processes.gather(sum(sums)))

    def starts(self, batches: Sequence[Batch]) -> Iterator[tuple[str, Start | None]]:
        """Each block, with what enters it in the model as it is then."""
        structure, states = self.calibration.plan.structure, [None] * len(batches)
        for place, block in enumerate(structure.blocks):
            yield block, Start(place, states) if structure.separable else None
            if structure.separable:
                states = self.calibration.runner.advance([block], batches, states, Measurement())


class ProbingSelection(Selection):
    takes_experts = False

    def informed(self, probe: SensitivityProbe) -> Selection:
        probe.calibration.weights.reset(probe.calibration.weights.targets)
        return self.probed(probe)

    @abstractmethod
    def probed(self, probe: SensitivityProbe) -> Selection:
        """The rule that it comes to, from the dense model. Collective."""

    def select(self, spectra: Sequence[Spectrum], candidates: Sequence[Candidates], budget: int) -> Selected:
        """Without a probe, nothing tells the matrices apart."""
        return Uniform().select(spectra, candidates, budget)


@contextmanager
def on_outputs(modules: Mapping[str, nn.Module], hook: Callable[[str, Any], Any]) -> Iterator[None]:
    """`hook` gets each module's name and output, and may give another output."""

    def call(name: str, _: nn.Module, args: Any, output: Any) -> Any:
        return hook(name, output)

    with ExitStack() as stack:
        for name, module in modules.items():
            stack.enter_context(module.register_forward_hook(partial(call, name)))
        yield
