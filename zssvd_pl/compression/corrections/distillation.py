"""Distillation: training factors or scales against the dense model's token distribution."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from zssvd_pl.algorithm.trainables import Trainable
from zssvd_pl.compression.corrections.base import Correction, Corrector
from zssvd_pl.compression.plan.phases import Footprint, Phase
from zssvd_pl.compression.plan.workload import Workload
from zssvd_pl.compression.run import Run
from zssvd_pl.data.datamodule import HELD_OUT
from zssvd_pl.errors import require
from zssvd_pl.model.passes.runner import Key
from zssvd_pl.model.passes.statistics import weight_gradients
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import PlainLayout, Tensors
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import copy_into, moved
from zssvd_pl.runtime.sums import Slot


@dataclass
class Distillation(Correction):
    """Each iteration is one pass of training over the calibration windows, with its own warm-up and linear decay.

    An iteration that makes the held-out score worse is undone, and the later ones take a quarter of the rate.

    Args:
        rate: The peak step, as a share of each factor's root mean square, or of ten times a packed layer's error.
        decay: Each iteration's rate as a share of the one before.
        label_weight: The share of the given text's next token in the target; the rest is the dense model's prediction.
        windows_per_step: Windows in one optimizer step, over all devices. null is one batch on each device.
        judge: The held-out score that decides which iteration is better: perplexity, or kl from the dense model.
        text_share: Of the windows, for one iteration. The first takes the last ones.
        skip_below: Iterations change nothing if the held-out KL is below this without them. With one, a run
            also leaves them out if their state fits neither the device nor the RAM.
    """

    rate: float = 1.5e-3
    decay: float = 0.7
    label_weight: float = 0.2
    windows_per_step: int | None = None
    judge: Literal["perplexity", "kl"] = "perplexity"
    text_share: float = 1.0
    skip_below: float = 0.0
    reuses_hessians = False
    needs_teacher = True
    undoes_setbacks = True

    def __post_init__(self) -> None:
        require(self.rate > 0, f"correction.rate must be positive; got {self.rate}.")
        require(0 < self.decay <= 1, f"correction.decay must be above 0 and at most 1; got {self.decay}.")
        require(0 <= self.label_weight <= 1, f"correction.label_weight must be from 0 to 1; got {self.label_weight}.")
        require(self.judge in ("perplexity", "kl"), f"correction.judge must be perplexity or kl; got {self.judge!r}.")
        require(
            0 < self.text_share <= 1, f"correction.text_share must be above 0 and at most 1; got {self.text_share}."
        )
        require(self.skip_below >= 0, f"correction.skip_below must not be negative; got {self.skip_below}.")
        step = self.windows_per_step
        require(step is None or step >= 1, f"correction.windows_per_step must be at least 1; got {step}.")

    def rate_at(self, step: int, steps: int, epoch: int, setbacks: int) -> float:
        """The rate at `step`, counted from 1, of an iteration with `steps` steps."""
        warm_up = math.ceil(steps / 16)
        shape = min(step / warm_up, (steps + 1 - step) / (steps + 1 - warm_up))
        return self.rate * self.decay**epoch * 0.25**setbacks * shape

    @property
    def is_optional(self) -> bool:
        return self.skip_below > 0

    def tokens_for(self, work: Workload) -> float:
        return self.text_share * (work.windows + work.generated_windows) * work.seq_len

    def memory(self, footprint: Footprint) -> Phase:
        work, shown = footprint.work, 2 * footprint.unpacked  # in float16
        state = footprint.storage.training_bytes(footprint.stored, shown) // work.processes.count
        state += shown // (work.processes.count if work.processes.sharded else 1)
        passing = footprint.block_unpacked * work.dtype.itemsize + footprint.activations
        return Phase(footprint.shards, 4 * footprint.block_unpacked, passing, 0, work.batch_size, True, state)

    def corrector(self, run: Run) -> Corrector:
        return Distiller(run, self)


class Distiller(Corrector):
    """Only a matrix's owner holds its training state."""

    def __init__(self, run: Run, correction: Distillation) -> None:
        self.run, self.weights, work = run, run.weights, run.plan.work
        self.correction, self.device = correction, work.processes.device
        self.step_windows = correction.windows_per_step or work.batch_size * work.processes.count
        self.windows = math.ceil(correction.text_share * (work.windows + work.generated_windows))
        self.steps, self.taken = math.ceil(self.windows / self.step_windows), 0
        self.trainables: dict[Target, Trainable] = {}
        self.states: dict[Target, Tensors] = {}

    @property
    def _pays(self) -> bool:
        kl: float = self.run.results.iterations[0].get("kl", {}).get(HELD_OUT, math.inf)
        return kl >= self.correction.skip_below

    def batches(self) -> list[Batch]:
        """An iteration that would not pay has one, and does nothing with it. So it still ends in its checkpoint."""
        first, count = -(self.run.results.iteration + 1) * self.windows, len(self.run.calibration.corpus.windows)
        order = [(first + place) % count for place in range(self.windows if self._pays else 1)]
        return self.run.calibration.batches(order, self.step_windows)

    def begin(self) -> None:
        weights, workspace = self.weights, self.weights.workspace
        if not self._pays:
            self.run.progress.notice(
                f"Distillation is left out, as it does not pay below a held-out KL of {self.correction.skip_below}. "
                "--model.correction.skip_below 0 runs it anyway."
            )
            return
        self.run.calibration.collect_teacher(self.batches())
        self.run.calibration.choose_gradient_scale()
        compressed = (target for target in weights.targets if target.block and target.name in weights.schemes)
        self.trainables = {
            t: trainable for t in compressed if (trainable := weights.storage.trainable(weights.layout(t)))
        }
        self.taken, all_hessians = 0, self.run.calibration.hessians()
        with workspace.on_device.reserved(self.run.plan.memory.correction_block):
            for target, trainable in self.trainables.items():
                if weights.owns(target):
                    state = trainable.start(
                        weights.tensors(target), weights.original(target), partial(all_hessians.of, target)
                    )
                    self.states[target] = {name: workspace.keep(tensor) for name, tensor in state.items()}
                self._show(target)

    def step(self, batches: list[Batch]) -> None:
        weights, results = self.weights, self.run.results
        if not self._pays:
            return
        self.taken += 1
        rate = self.correction.rate_at(self.taken, self.steps, results.iteration, results.setbacks)
        slots = {
            (number, target.name): Slot(shape, weights.owners[target.name])
            for target, trainable in self.trainables.items()
            for number, shape in enumerate(trainable.layout.matrix_shapes())
        }
        tokens = batches[0].step_windows * (self.run.plan.work.seq_len - 1)
        loss = partial(self.run.calibration.follow_teacher, label_weight=self.correction.label_weight)
        measurement = weight_gradients(weights.model, slots, tokens, loss)
        for blocks, gradients in self.run.calibration.runner.run(measurement, batches, "correction") if slots else ():
            reached = [target for target in self.trainables if target.block in blocks]
            readers: dict[str, list[Target]] = {}
            for target in reached:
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
        """Layers that read the same input. Collective if they have several owners."""
        states = {target: self._on_device(self.states[target]) for target in filter(self.weights.owns, targets)}
        slopes: list[Tensor] = []
        for target, state in states.items():
            trainable = self.trainables[target]
            keys = ((number, target.name) for number in range(len(trainable.shown)))
            matrix_gradients = [moved(gradients.pop(key), self.device) for key in keys]
            if (slope := trainable.input_slope(state, matrix_gradients)) is not None:
                slopes.append(slope)
            trainable.step(state, matrix_gradients, rate, self.taken)
        if len({self.weights.owners[target.name] for target in targets}) > 1:
            everyones = self.weights.processes.gather([slope.cpu() for slope in slopes])
            slopes = [moved(slope, self.device) for some in everyones for slope in some]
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

    def _on_device(self, state: Mapping[str, Tensor]) -> Tensors:
        return {name: moved(tensor, self.device) for name, tensor in state.items()}
