"""Requantization, applied to a run."""

from torch import Tensor

from zssvd_pl.algorithm.annealing import LONGEST_SIDE
from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.algorithm.requantization import Requantization
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.corrections.base import Corrector
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.compression.state.record import Record
from zssvd_pl.data.datamodule import HELD_BACK
from zssvd_pl.runtime.batches import Batch


class Requantizer(Corrector):
    def __init__(self, anchor: Tensor, calibration: Calibration, record: Record, correction: Requantization) -> None:
        super().__init__(anchor, calibration, record)
        self.correction = correction

    def batches(self) -> list[Batch]:
        return self.calibration.batches()

    def begin(self) -> None:
        self.collect_teacher()

    def correct(self, batches: list[Batch]) -> None:
        weights, results, blocks = self.weights, self.record.results, self.plan.structure.blocks
        turns, encoder = min(self.correction.turns, len(blocks)), Encoder(weights, 0)
        chosen = blocks[::-1][results.iteration % turns :: turns]
        targets = [target for target in weights.targets if target.block in chosen and target.name in weights.schemes]
        targets = [target for target in targets if max(target.rows, target.columns) <= LONGEST_SIDE]
        share = self.correction.step * 0.5**results.setbacks / max(1, len(targets))
        gain = share * results.iterations[-1]["kl"][HELD_BACK]
        found = self.calibration.gradients(targets, batches, "correction", self.follow_teacher)
        for target, hessians, gradient in found:
            assert gradient is not None
            scheme, original, current = weights.schemes[target.name], weights.original(target), weights.current(target)
            updated = self.correction.update(original, current, gradient, hessians, gain)
            encoder.add(
                target, scheme, truncate(updated, hessians, scheme["rank"]) if scheme["rank"] else updated, hessians
            )
        weights.publish()
