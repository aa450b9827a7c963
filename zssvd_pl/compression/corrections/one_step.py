"""The paper's iteration. The truncation before the first one, steps 1 to 5, is truncator.py."""

import torch
from torch import Tensor

from zssvd_pl.algorithm.correction import OneStep
from zssvd_pl.algorithm.decomposition import truncate
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.compress import Truncator
from zssvd_pl.compression.corrections.base import Corrector
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.compression.state.record import Record
from zssvd_pl.portable.layout_zssvd import PlainLayout
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import moved


class PapersIteration(Corrector):
    """One gradient, one update that leaves the low-rank manifold, and a truncation back to the same ranks."""

    def __init__(self, anchor: Tensor, calibration: Calibration, record: Record, correction: OneStep) -> None:
        super().__init__(anchor, calibration, record)
        self.correction = correction

    def batches(self) -> list[Batch]:
        """Fresh windows, taken from the end, as the first ones scored the components."""
        corpus, epoch = self.calibration.corpus, self.record.results.iteration
        count = corpus.count_for(self.correction.tokens)
        return self.calibration.batches([-(epoch * count + place + 1) % len(corpus.windows) for place in range(count)])

    def begin(self) -> None:
        self.calibration.collect()  # after a resume without the saved statistics

    def correct(self, batches: list[Batch]) -> None:
        weights, corrected, encoder = self.weights, {}, Encoder(self.weights, 0)
        # 6. The gradient g of the loss at the truncated weights W'.
        for target, hessians, g in self.calibration.gradients(weights.factored(weights.targets), batches, "correction"):
            # 7. By default W+ = W' + <g, W - W'> / <g, g> g: the least change with the effect of going back to W.
            original, truncated = weights.original(target), weights.current(target)
            updated = self.correction.update(original, truncated, torch.zeros_like(original) if g is None else g)
            if self.correction.recompute:
                corrected[target.name] = weights.workspace.offload(updated)
            else:  # 8. Truncate W+ to the same rank under the same Hessians.
                scheme = weights.schemes[target.name]
                encoder.add(target, scheme, truncate(updated, hessians, scheme["rank"]), hessians)
        if self.correction.recompute:
            self._truncate_anew(corrected)
        weights.publish()

    def _truncate_anew(self, corrected: dict[str, Tensor]) -> None:
        """Treat the corrected model as a new dense model. A matrix that ends up dense gets its original back."""
        weights, dtype = self.weights, self.weights.model.dtype
        for target in weights.factored(weights.targets):
            parts = {"weight": weights.workspace.keep(corrected[target.name].to(dtype))} if weights.owns(target) else {}
            weights.lend(target, PlainLayout(target.rows, target.columns, {"rank": None, "bits": None}), dtype, parts)
        Truncator(
            self.calibration.of_current_model(),
            lambda t: (
                moved(corrected[t.name], weights.processes.device) if t.name in corrected else weights.original(t)
            ),
        ).truncate_to(self.record.allowed)
