"""Dobi-SVD (Wang et al., arXiv 2502.02723), as its authors' code defines it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.linalg import eigh
from zssvd_pl.algorithm.selection import Proportional, Selection
from zssvd_pl.baselines.soft_truncation import leading_directions, softly_truncated
from zssvd_pl.compression.allocation.probe import ProbingSelection, SensitivityProbe, on_outputs
from zssvd_pl.compression.pipelines.base import Fit, Pipeline, PipelineContext, Stage
from zssvd_pl.errors import require
from zssvd_pl.model.passes.runner import Measurement
from zssvd_pl.model.passes.working import Observers
from zssvd_pl.model.structure.targets import Structure, Target, expert_groups
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import moved
from zssvd_pl.runtime.sums import Slot, Sums, mirrored

_DIRECTIONS = "directions"


def _components_per_rank(target: Target, seq_len: int) -> float:
    """A window's outputs have no more components than tokens, so each stands for so many of the weight's."""
    return max(1.0, min(target.rows, target.columns) / seq_len)


@dataclass
class LearnedRanks(ProbingSelection):
    """Every layer's outputs are truncated softly, window by window, and Adam moves the cuts to lower the perplexity.

    Args:
        steps: Of Adam.
        windows: In each step.
        rate: The first step, as a share of the mean cut. It falls by a fifth along a cosine.
        penalty: The weight of the distance from the retention, beside the perplexity.
    """

    steps: int = 160
    windows: int = 1
    rate: float = 0.006
    penalty: float = 200.0

    def __post_init__(self) -> None:
        require(self.steps >= 0, f"selection.steps must not be negative; got {self.steps}.")
        require(self.windows >= 1, f"selection.windows must be at least 1; got {self.windows}.")
        require(self.rate > 0 and self.penalty >= 0, "selection.rate must be positive, and penalty not negative.")

    def probed(self, probe: SensitivityProbe) -> Selection:
        calibration, places = probe.calibration, {target.name: n for n, target in enumerate(probe.targets)}
        model, processes, length = (
            calibration.weights.model,
            calibration.weights.processes,
            calibration.plan.work.seq_len,
        )
        dense_sizes, units = (
            torch.tensor(sizes, dtype=torch.float32, device=processes.device)
            for sizes in ([options.sizes[-1] for options in probe.candidates], _bytes_per_cut(probe, length))
        )
        cuts = (probe.retention * dense_sizes / units).requires_grad_()
        adam, rate = torch.optim.Adam([cuts], foreach=False), self.rate * float(cuts.detach().mean())

        def truncate(name: str, y: Tensor) -> Tensor:
            with torch.autocast(y.device.type, enabled=False):
                windows = y.float().reshape(-1, length, y.shape[-1])
                return (
                    torch.stack([softly_truncated(window, cuts[places[name]]) for window in windows])
                    .view(y.shape)
                    .to(y)
                )

        calibration.choose_gradient_scale()
        for step in calibration.runner.progress.track(range(self.steps), "Learning ranks"):
            cuts.grad = torch.zeros_like(cuts)
            with on_outputs({name: model.layers[name] for name in places}, truncate):
                loss = probe.loss(probe.batches(self.windows, step * self.windows), backward=True)
            slope = cuts.new_tensor(processes.gather(cuts.grad.tolist())).sum(0).nan_to_num(0, 0, 0)
            slope *= math.exp(min(loss, 30)) / model.gradient_scale
            sizes = cuts.detach() * units
            excess = torch.minimum(sizes, dense_sizes).sum() / dense_sizes.sum() - probe.retention
            slope += self.penalty * excess.sign() * units * (sizes < dense_sizes) / dense_sizes.sum()
            cuts.grad = (slope / slope.norm().clamp_min(1)).nan_to_num(0, 0, 0)
            adam.param_groups[0]["lr"] = rate * (0.9 + 0.1 * math.cos(math.pi * step / self.steps))
            adam.step()
            cuts.detach().clamp_(1, length)
        return Proportional((cuts.detach() * units / dense_sizes).tolist())


def _bytes_per_cut(probe: SensitivityProbe, seq_len: int) -> list[float]:
    return [
        _components_per_rank(target, seq_len)
        * (offer.size(offer.ranks[-1]) / offer.ranks[-1] if offer.ranks else offer.sizes[-1])
        for target, offer in zip(probe.targets, probe.candidates, strict=True)
    ]


@dataclass
class OutputProjection(Pipeline):
    """W becomes P P' W for the directions P that its truncated outputs take most often, over all windows.

    Args:
        windows: The most calibration windows that it takes. null is all.
    """

    windows: int | None = None
    cumulative = True

    def __post_init__(self) -> None:
        require(self.windows is None or self.windows >= 1, f"pipeline.windows must be at least 1; got {self.windows}.")

    def unsupported_reason(self, structure: Structure) -> str:
        return "routed experts have no windows of their own" if expert_groups(structure.targets) else ""

    def window_count(self, structure: Structure, count: int, seq_len: int) -> int:
        return min(count, self.windows or count)

    def stages(self, structure: Structure, targets: Sequence[Target]) -> list[Stage]:
        return [stage for block in ("", *structure.blocks) if (stage := [t for t in targets if t.block == block])]

    def fits(self, context: PipelineContext, stages: Sequence[Stage]) -> Iterator[dict[Target, Fit]]:
        weights, left = context.weights, list(stages)
        model, length = weights.model, max(weights.processes.gather(context.batches[0].ids.shape[1]))
        wanted = [target for stage in stages for target in stage if target.name in context.ranks]
        slots = {(_DIRECTIONS, t.name): Slot((t.rows, t.rows), weights.owners[t.name]) for t in wanted}
        seen: list[tuple[Sums, Batch]] = []

        def watch(sums: Sums, batch: Batch) -> Observers:
            seen[:] = [(sums, batch)]
            return Observers()

        def truncate(name: str, y: Tensor) -> Tensor:
            (sums, batch), kept = seen[0], []
            rank = math.ceil(context.ranks[name] / _components_per_rank(model.layers[name].target, length))
            bias = 0 if model.layers[name].bias is None else model.layers[name].bias.float()  # it is not projected
            with torch.autocast(y.device.type, enabled=False):
                for window in y.float().reshape(-1, length, y.shape[-1]) - bias:
                    directions = leading_directions(window, rank)
                    kept.append(window @ directions.T @ directions + bias)
                    if (_DIRECTIONS, name) in sums.slots:
                        sums.add_gram((_DIRECTIONS, name), directions, float(bool(batch.indices)))
            return torch.stack(kept).view(y.shape).to(y)

        with weights.dense(), on_outputs({name: model.layers[name] for name in context.ranks}, truncate):
            for blocks, totals in (
                context.runner.run(Measurement(slots, watch), context.batches, "fitting") if slots else ()
            ):
                while left and left[0][0].block in ("", *blocks):
                    owned = [target for target in left.pop(0) if (_DIRECTIONS, target.name) in totals]
                    yield {
                        target: _projected(context, target, totals.pop((_DIRECTIONS, target.name))) for target in owned
                    }
        yield from ({} for _ in left)


def _projected(context: PipelineContext, target: Target, total: Tensor) -> Fit:
    weight = context.weights.original(target)
    directions = eigh(mirrored(moved(total, weight.device)))[1].flip(1)[:, : context.ranks[target.name]]
    return Fit(factors=Factors(directions, directions.T @ weight))
