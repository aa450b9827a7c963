"""Distillation, applied to a run."""

import math
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.distillation import Distillation
from zssvd_pl.algorithm.trainables import Trainable
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.corrections.base import Corrector
from zssvd_pl.compression.state.record import Record
from zssvd_pl.data.datamodule import HELD_BACK
from zssvd_pl.model.passes.runner import Key
from zssvd_pl.model.passes.statistics import weight_gradients
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import Parts, PlainLayout
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import copy_into, moved
from zssvd_pl.runtime.sums import Slot


class Distiller(Corrector):
    """Only a matrix's owner holds its training state."""

    def __init__(self, anchor: Tensor, calibration: Calibration, record: Record, correction: Distillation) -> None:
        super().__init__(anchor, calibration, record)
        work = self.plan.work
        self.correction, self.device = correction, work.processes.device
        self.step_windows = correction.windows_per_step or work.batch_size * work.processes.count
        self.windows = math.ceil(correction.text_share * (work.windows + work.generated_windows))
        self.steps, self.taken = math.ceil(self.windows / self.step_windows), 0
        self.trainables: dict[Target, Trainable] = {}
        self.states: dict[Target, Parts] = {}

    @property
    def _pays(self) -> bool:
        kl: float = self.record.results.iterations[0].get("kl", {}).get(HELD_BACK, math.inf)
        return kl >= self.correction.skip_below

    def batches(self) -> list[Batch]:
        """An iteration that would not pay has one, and does nothing with it. So it still ends in its checkpoint."""
        first, count = -(self.record.results.iteration + 1) * self.windows, self.calibration.corpus.count
        order = [(first + place) % count for place in range(self.windows if self._pays else 1)]
        return self.calibration.batches(order, self.step_windows)

    def begin(self) -> None:
        weights, workspace = self.weights, self.weights.workspace
        if not self._pays:
            self.record.progress.notice(
                f"Distillation is left out, as it does not pay below a held-back KL of {self.correction.skip_below}. "
                "--model.correction.skip_below 0 runs it anyway."
            )
            return
        self.collect_teacher()
        self.calibration.choose_gradient_scale()
        compressed = (target for target in weights.targets if target.block and target.name in weights.schemes)
        self.trainables = {
            t: trainable for t in compressed if (trainable := weights.storage.trainable(weights.layout(t)))
        }
        self.taken, all_hessians = 0, self.calibration.all_hessians()
        with workspace.on_device.reserved(self.plan.memory.turn):
            for target, trainable in self.trainables.items():
                if weights.owns(target):
                    state = trainable.start(
                        weights.parts(target), weights.original(target), partial(all_hessians.of, target)
                    )
                    self.states[target] = {name: workspace.keep(tensor) for name, tensor in state.items()}
                self._show(target)

    def correct(self, batches: list[Batch]) -> None:
        weights, results = self.weights, self.record.results
        if not self._pays:
            return
        self.taken += 1
        rate = self.correction.rate_at(self.taken, self.steps, results.iteration, results.setbacks)
        slots = {
            (number, target.name): Slot(shape, weights.owners[target.name])
            for target, trainable in self.trainables.items()
            for number, shape in enumerate(trainable.layout.matrix_shapes())
        }
        tokens = batches[0].step_windows * (self.plan.work.seq_len - 1)
        loss = partial(self.follow_teacher, label_weight=self.correction.label_weight)
        measurement = weight_gradients(weights.model, slots, tokens, loss)
        for blocks, gradients in self.calibration.runner.run(measurement, batches, "correction") if slots else ():
            reached = [target for target in self.trainables if target.block in blocks]
            readers: dict[str, list[Target]] = {}
            for target in filter(weights.owns, reached):
                readers.setdefault(target.reads, []).append(target)
            for targets in readers.values():
                self._train(targets, gradients, rate)
            for target in reached:
                self._show(target)
        if self.taken == self.steps:
            for target in list(self.states):
                state = self._on_device(self.states.pop(target))
                weights.put(target, weights.schemes[target.name], self.trainables[target].finish(state, weights.dtype))
            weights.publish()

    def _train(self, targets: list[Target], gradients: dict[Key, Tensor], rate: float) -> None:
        """Layers that read the same input."""
        states, slopes = {target: self._on_device(self.states[target]) for target in targets}, []
        for target, state in states.items():
            trainable = self.trainables[target]
            own = [moved(gradients.pop((number, target.name)), self.device) for number in range(len(trainable.shown))]
            if (slope := trainable.input_slope(state, own)) is not None:
                slopes.append(slope)
            trainable.step(state, own, rate, self.taken)
        for target, state in states.items():
            if slopes:
                self.trainables[target].step_input(state, torch.stack(slopes).sum(0), rate, self.taken)
            for name, resting in self.states[target].items():
                if state[name] is not resting:
                    copy_into(resting, state[name])

    def _show(self, target: Target) -> None:
        trainable, state = self.trainables[target], self.states.get(target, {})
        layout = PlainLayout(target.rows, target.columns, trainable.layout.scheme)
        self.weights.lend(target, layout, torch.float16, {name: state[name] for name in trainable.shown if state})

    def _on_device(self, state: Mapping[str, Tensor]) -> Parts:
        return {name: moved(tensor, self.device) for name, tensor in state.items()}
