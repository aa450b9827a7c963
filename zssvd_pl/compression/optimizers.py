"""The corrections as optimizers: `begin` an epoch, `accumulate` its batches, and `step` where a batch says so."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.algorithm.correction import OneStep
from zssvd_pl.algorithm.decomposition import Factors, truncate
from zssvd_pl.algorithm.distillation import Distillation, adam_direction
from zssvd_pl.compression.calibration import Calibration, checked_gradients
from zssvd_pl.compression.method import Budget, Method
from zssvd_pl.compression.truncation import truncate_model
from zssvd_pl.model.structure import Target
from zssvd_pl.runtime.batches import Batch, share
from zssvd_pl.runtime.ranks import Layout
from zssvd_pl.runtime.sums import Sums


class CorrectionOptimizer(torch.optim.Optimizer):
    """An epoch starts from the stored weights and ends in them, so a checkpoint needs no optimizer state.

    `anchor` is a placeholder: the weights belong to their owning ranks, and not to autograd.
    """

    needs_teacher = False
    undoes_setbacks = False

    def __init__(self, anchor: Tensor, method: Method, budget: Budget, calibration: Calibration) -> None:
        super().__init__([anchor], {})
        self.method, self.budget, self.calibration = method, budget, calibration
        self.weights, self.ranks = calibration.weights, calibration.weights.ranks

    def batches(self, epoch: int) -> list[Batch]:
        raise NotImplementedError

    def begin(self, epoch: int, setbacks: int) -> None:
        raise NotImplementedError

    def accumulate(self, batch: Batch) -> None:
        raise NotImplementedError

    def _update(self) -> None:
        raise NotImplementedError

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        if closure is not None:
            closure()
        with torch.no_grad(), torch.autocast(self.ranks.device.type, enabled=False):
            self._update()

    def _recalibrate(self) -> None:
        """After a resume without the saved statistics, measure the dense model again."""
        if not self.calibration.is_complete(self.needs_teacher):
            with self.calibration.progress.phase("calibration"), self.weights.dense():
                self.calibration.collect(self.needs_teacher)


class OneStepOptimizer(CorrectionOptimizer):
    """The paper's iteration: one gradient, one update, and a truncation back to the same ranks."""

    def __init__(self, anchor: Tensor, method: Method, budget: Budget, calibration: Calibration) -> None:
        super().__init__(anchor, method, budget, calibration)
        assert isinstance(method.correction, OneStep)
        self.correction = method.correction

    def batches(self, epoch: int) -> list[Batch]:
        """Windows are taken from the end, as the first ones scored the components."""
        windows, count = self.calibration.windows, self.calibration.windows_for(self.correction.tokens)
        order = [-(epoch * count + place + 1) % len(windows) for place in range(count)]
        return share(windows, self.ranks, self.calibration.batch_size, order)

    def begin(self, epoch: int, setbacks: int) -> None:
        if not self.correction.recompute:
            self._recalibrate()
        targets = self.weights.factored(self.weights.targets) if self.correction.tokens else []
        self.sums = self.calibration.gradient_sums(targets)

    def accumulate(self, batch: Batch) -> None:
        self.calibration.add_gradients(self.sums, batch)

    def _update(self) -> None:
        weights, gradients = self.weights, checked_gradients(self.sums)
        targets = weights.factored(weights.owned)

        def corrected(target: Target) -> Tensor:
            gradient = gradients.pop(target.name, torch.zeros(())).to(self.ranks.device)
            return self.correction.update(weights.original(target), weights.current(target), gradient)

        if self.correction.recompute:
            self._truncate_anew({target.name: self.calibration.workspace.keep(corrected(target)) for target in targets})
            return
        for target, metric in self.calibration.metrics(self.calibration.progress.track(targets, "Truncating again")):
            weights.put(target, truncate(corrected(target), metric, weights.forms[target.name]["rank"]))
        weights.publish()

    def _truncate_anew(self, corrected: dict[str, Tensor]) -> None:
        """Treat the corrected model as a new dense model. A matrix that ends up dense gets its original back."""
        weights, dtype = self.weights, self.weights.model.dtype

        def weight_of(target: Target) -> Tensor:
            return (
                corrected[target.name].to(self.ranks.device) if target.name in corrected else weights.original(target)
            )

        for target in weights.factored(weights.targets):
            parts = {"weight": weight_of(target).to(dtype)} if target.name in corrected else None
            weights.show(target, {"weight": ((target.rows, target.columns), dtype)}, parts)
        truncate_model(self.calibration.unsaved(), self.method.selection, self.budget, weight_of)


@dataclass
class _Trained:
    """One factor in float32, its two Adam moments, and the size of a step of rate 1."""

    value: Tensor
    mean: Tensor
    square: Tensor
    unit: Tensor


class DistillationOptimizer(CorrectionOptimizer):
    """Adam on the factors. Only a matrix's owner holds its float32 values and moments."""

    needs_teacher = True
    undoes_setbacks = True
    _FACTORS = ("weight", "left")  # in the order in which they are applied

    def __init__(self, anchor: Tensor, method: Method, budget: Budget, calibration: Calibration) -> None:
        super().__init__(anchor, method, budget, calibration)
        assert isinstance(method.correction, Distillation)
        self.correction = method.correction
        self.step_windows = self.correction.windows_per_step or calibration.batch_size * self.ranks.count
        self.trained: dict[tuple[str, str], _Trained] = {}

    def batches(self, epoch: int) -> list[Batch]:
        return share(self.calibration.windows, self.ranks, self.calibration.batch_size, step=self.step_windows)

    def begin(self, epoch: int, setbacks: int) -> None:
        self._recalibrate()
        weights, workspace = self.weights, self.calibration.workspace
        self.steps = math.ceil(len(self.calibration.windows) / self.step_windows)
        weights.model.choose_gradient_scale(self.calibration.windows[:1].to(self.ranks.device))
        self.taken, self.rate_at = 0, partial(self.correction.rate_at, steps=self.steps, epoch=epoch, setbacks=setbacks)
        self.targets = weights.factored(weights.targets)
        for target, metric in self.calibration.metrics(weights.factored(weights.owned)):
            left, right = truncate(weights.current(target), metric, weights.forms[target.name]["rank"]).balanced()
            weights.release(target)
            for part, value in zip(self._FACTORS, (right, left), strict=True):
                moments = workspace.zeros(value.shape), workspace.zeros(value.shape)
                self.trained[target.name, part] = _Trained(
                    workspace.keep(value), *moments, value.square().mean().sqrt()
                )
        plan = {
            (target.name, part): (shape, weights.owners[target.name])
            for target in self.targets
            for part, (shape, _) in self._layout(target).items()
        }
        self.sums = Sums(self.ranks, workspace, plan)
        self._show()

    def accumulate(self, batch: Batch) -> None:
        if not (batch.indices or self.ranks.sharded):
            return
        model = self.weights.model
        scale = 1 / (batch.step_windows * (self.calibration.windows.shape[1] - 1) * model.gradient_scale)

        def observe(name: str, inputs: list[Tensor], gradients: list[Tensor]) -> None:
            for part, x, gradient in zip(self._FACTORS, inputs, gradients, strict=True):
                self.sums.add_product((name, part), gradient, x, scale)

        with model.observing({target.name: partial(observe, target.name) for target in self.targets}):
            hidden = model.hidden(batch.ids)
            if not batch.indices:
                model.backward(hidden, batch.ids, weight=0.0)
                return
            # A generated token is a sample of the teacher's distribution, so as a label it would add only noise.
            shares = self.correction.label_weight * self.calibration.given[list(batch.indices)]
            model.backward(hidden, batch.ids, teacher=self.calibration.teacher(batch), label_weight=shares)

    def _update(self) -> None:
        self.taken += 1
        rate, device = self.rate_at(self.taken), self.ranks.device
        for key, gradient in self.sums.totals().items():
            state = self.trained[key]
            moments = [state.mean.to(device), state.square.to(device)]
            direction, scale = adam_direction(gradient.to(device), moments[0], moments[1], self.taken)
            state.mean.copy_(moments[0])
            state.square.copy_(moments[1])
            state.value.sub_(direction.mul_(state.unit).to(state.value.device), alpha=rate * scale)
        self.sums.clear()
        if self.taken < self.steps:
            self._show()
            return
        self.sums.tensors.clear()
        for target in self.weights.factored(self.weights.owned):
            right, left = (self.trained.pop((target.name, part)).value.to(device) for part in self._FACTORS)
            self.weights.put(target, Factors(left, right))
        self.weights.publish()

    def _layout(self, target: Target) -> Layout:
        rank, dtype = self.weights.forms[target.name]["rank"], self.weights.model.dtype
        return {"weight": ((rank, target.columns), dtype), "left": ((target.rows, rank), dtype)}

    def _show(self) -> None:
        for target in self.targets:
            layout = self._layout(target)
            mine = (target.name, "left") in self.trained
            parts = {
                part: self.trained[target.name, part].value.to(dtype) for part, (_, dtype) in layout.items() if mine
            }
            self.weights.show(target, layout, parts)


def optimizer_class(method: Method) -> type[CorrectionOptimizer]:
    return OneStepOptimizer if isinstance(method.correction, OneStep) else DistillationOptimizer
