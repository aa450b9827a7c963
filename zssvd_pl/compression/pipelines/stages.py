"""Taking the matrices through the run's pipeline, a stage at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import decompose, project
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.compression.allocation.allocate import Allocation
from zssvd_pl.compression.allocation.scoring import MatrixScores
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.pipelines.base import Fit, Narrowed, NarrowedMLP, PipelineContext, Stage
from zssvd_pl.compression.state.journal import Journal
from zssvd_pl.model.structure.couplings import CHANNELS, Coupling, Features
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.portable.layout_pruned_zssvd import COLUMNS, PrunedScheme
from zssvd_pl.portable.layout_zssvd import Scheme, Schemes, layout_of
from zssvd_pl.runtime.cache import digest


@dataclass
class FittedStage:
    """Matrices that are compressed together, and what the pipeline has found for the `owned` ones."""

    scores: MatrixScores
    journal: Journal
    schemes: Schemes
    targets: Stage
    owned: Iterable[Target]
    fits: dict[Target, Fit]
    tokens: int  # that it has seen

    def hessians(self) -> Iterator[tuple[Target, Hessians]]:
        """A pruned matrix is stored as it is, and needs none."""
        inputs = {target: fit.hessian for target, fit in self.fits.items() if fit.hessian is not None}
        saved = self.scores.calibration.hessians(inputs, self.tokens if inputs else None)
        for target in self.fits:
            self.fits[target] = self.fits[target]._replace(hessian=None)  # so that each goes once it has served
        return ((t, Hessians() if isinstance(self.schemes[t.name], PrunedScheme) else saved.of(t)) for t in self.owned)

    def reduced(
        self, target: Target, scheme: Scheme | None, kept: Sequence[int], hessians: Hessians
    ) -> Factors | list[Tensor]:
        """With only the `kept` components, or rows or columns."""
        if isinstance(scheme, PrunedScheme):
            return self._pruned(target, scheme, kept)
        return self._truncated(target, kept, hessians)

    def fitted(self, target: Target) -> Tensor:
        """The full-rank matrix to round."""
        weight, shift = self.scores.calibration.weights.original(target), self.fits.pop(target, Fit()).shift
        return weight if shift is None else shift.add_(weight)

    def _truncated(self, target: Target, kept: Sequence[int], hessians: Hessians) -> Factors:
        """Under Hessians that the pipeline has measured, a matrix is decomposed anew."""
        fit = self.fits.pop(target, Fit())
        if not self.scores.calibration.plan.pipeline.measures_inputs:
            return fit.factors or self.scores.truncated(target, kept, hessians)
        weight = self.scores.weight_of(target)
        weight = weight if fit.shift is None else fit.shift.add_(weight)
        return project(weight, hessians, decompose(weight, hessians)[1][torch.tensor(kept, device=weight.device)])

    def _pruned(self, target: Target, scheme: PrunedScheme, kept: Sequence[int]) -> list[Tensor]:
        calibration, fit = self.scores.calibration, self.fits.get(target, Fit())
        indices = torch.tensor(fit.kept or kept, dtype=torch.long, device=calibration.weights.processes.device)
        if fit.shift is not None:
            return [self.fitted(target), indices]
        return calibration.plan.method.selection.pruned(calibration, target, scheme, indices)

    def finish(self) -> None:
        """Show the new weights to the model on every process, and keep them for a resume. Collective."""
        self.scores.calibration.weights.publish(self.targets)
        self.journal.keep(self.targets)


def _narrowed(
    calibration: Calibration, target: Target, scheme: Scheme | None, kept: Sequence[int] | None
) -> Narrowed | None:
    if not isinstance(scheme, PrunedScheme) or scheme.axis != COLUMNS:
        return None
    columns = torch.tensor(kept, dtype=torch.long, device=calibration.weights.processes.device)
    return Narrowed(*calibration.plan.method.selection.pruned(calibration, target, scheme, columns))


def _narrowed_mlps(couplings: Iterable[Coupling], schemes: Schemes) -> dict[Target, NarrowedMLP]:
    last = ((one, schemes.get(one.consumer.name)) for one in couplings)
    return {
        coupling.consumer: NarrowedMLP(coupling, scheme.width)
        for coupling, scheme in last
        if isinstance(coupling, Features) and coupling.kind == CHANNELS
        if isinstance(scheme, PrunedScheme) and scheme.axis == COLUMNS and scheme.width
    }


def fit_stages(scores: MatrixScores, allocation: Allocation, journal_key: str) -> Iterator[FittedStage]:
    """Those that are neither in the journal nor compressed so already. Each is fitted to those before. Collective."""
    calibration, decisions = scores.calibration, allocation.decisions
    plan, weights, progress = calibration.plan, calibration.weights, calibration.runner.progress
    changing = [target for target in weights.targets if decisions[target.name] != weights.decisions.get(target.name)]
    changing = weights.targets if changing and plan.pipeline.cumulative else changing
    schemes = {name: scheme for name, (scheme, _) in decisions.items() if scheme is not None}
    kept = {name: components for name, (_, components) in decisions.items() if components and schemes[name].rank}
    with progress.phase("truncation"):
        weights.reset(changing)
        stages = plan.pipeline.stages(plan.structure, [target for target in changing if target.name in schemes])
        stages = plan.pipeline.regrouped(stages, mlps := _narrowed_mlps(plan.budget.couplings, schemes))
        key = f"{journal_key}-{digest(decisions)}" if journal_key and len(stages) > 1 else None
        journal = Journal(weights, key, progress)
        if len(left := journal.restore(stages, schemes)) < len(stages):
            progress.say(f"Resuming after {stages[-len(left) - 1][-1].name}.")
        count, seq_len = calibration.corpus.windows.shape
        windows = plan.pipeline.window_count(plan.structure, count, seq_len)
        tokens, size = windows * seq_len, plan.pipeline.batch_size(plan.structure, plan.work.batch_size, seq_len)
        context = PipelineContext(
            weights,
            calibration.runner,
            calibration.batches(range(windows), size=size),
            seq_len,
            tokens,
            calibration.teacher_keeper() if plan.needs_teacher else None,
            {name: len(components) for name, components in kept.items()},
            lambda target: scores.truncated(target, kept[target.name]),
            plan.memory.states,
            partial(plan.method.whitening.prior_weight, tokens=tokens),
            lambda target: layout_of(target.rows, target.columns, schemes[target.name]).input_rounding({}),
            lambda target: _narrowed(calibration, target, *decisions[target.name]),
            mlps,
            lambda target, inputs: calibration.hessians({target: inputs}, tokens).of(target),
            calibration.input_weights,
        )
        fits, alone = plan.pipeline.fits(context, left), len(left) == 1

        def label(target: Target) -> str:
            verb = "Truncating" if target.name in kept else "Pruning" if plan.method.prunes else "Rounding"
            blocks = plan.structure.blocks
            return (
                f"{verb} block {blocks.index(target.block) + 1} of {len(blocks)}"
                if target.block
                else f"{verb} {target.name}"
            )

        for stage in left if alone else progress.track(left, lambda stage: label(stage[0]), "rounding"):
            owned = progress.track(list(filter(weights.owns, stage)), label if alone else "", "rounding")
            yield FittedStage(scores, journal, schemes, stage, owned, next(fits), tokens)
        next(fits, None)  # it may have work left after the last stage
    weights.decisions = decisions
