"""Truncation, step by step as in the paper."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.decomposition import decompose, loss_changes, project
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.pooling import borrowed_changes
from zssvd_pl.algorithm.selection import Spectrum
from zssvd_pl.compression.allocation.probe import Survey, Surveying
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.pipelines.base import Fit, Site
from zssvd_pl.compression.pipelines.encoder import Encoder
from zssvd_pl.compression.state.journal import Journal
from zssvd_pl.model.structure.targets import Target, expert_groups
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.portable.layout_zssvd import Scheme
from zssvd_pl.runtime.cache import digest

WeightOf = Callable[[Target], Tensor]
Decisions = dict[str, tuple[Scheme | None, list[int] | None]]  # each target's scheme, and the components that it keeps


class Truncator:
    """Truncates a model, whose owned matrices `weight_of` gives, to any number of sizes in turn. Collective.

    Args:
        teacher: Keep the dense model's last hidden states, where a pass comes by them.
        key: Stands for the run's model, method and text. With it, finished stages are kept in files.
    """

    def __init__(self, calibration: Calibration, weight_of: WeightOf, teacher: bool = False, key: str = "") -> None:
        self._calibration, self._weight_of, self._progress = calibration, weight_of, calibration.runner.progress
        self._plan, self._weights, self._teacher, self._key = calibration.plan, calibration.weights, teacher, key
        self._saved_as, self._done = _spectrum_files(calibration), Decisions()
        with torch.no_grad():
            calibration.collect(teacher)  # 1. the second moments C = X X' of every layer's inputs
            self._score_components()
        self._spectra = self._gathered_spectra()
        self.reducible = [target for target in self._weights.targets if target.name in self._spectra]
        self._plan.budget.check_reachable(self.reducible)

    @torch.no_grad()
    def truncate_to(self, allowed: int) -> list[float]:
        """Returns the running sum of the predicted changes."""
        decisions, running_sum = self._select(allowed)
        self._truncate(decisions)
        return running_sum

    def expected_losses(self) -> dict[str, float]:
        """Of each target after the last truncation, in nats per token. Only two-sided Hessians give that unit."""
        losses, two_sided = {}, Statistic.OUTPUT_COVARIANCE in self._plan.method.whitening.statistics
        for name, (values, _, costs) in self._spectra.items() if two_sided else ():
            scheme, kept = self._done[name]
            dropped = sum(values[place] ** 2 for place in set(range(len(values))) - set(kept)) / 2 if kept else 0.0
            losses[name] = dropped + (costs[self._plan.budget.candidates[name].schemes.index(scheme)] if costs else 0.0)
        return losses

    def _score_components(self) -> None:
        """2. Whiten each weight by S with S S' = C, and decompose W S = U Sigma V'.

        3. Predict the change in loss from dropping each component: Delta L_i = -sigma_i u_i' H v_i, for the whitened
        gradient H. Storage of few bits also says what its rounding would cost.
        """
        calibration, plan, weights = self._calibration, self._plan, self._weights
        cache, progress = calibration.cache, self._progress
        lacking = weights.processes.merge({t.name: True for t in weights.owned if self._saved_as[t.name] not in cache})
        targets = [target for target in weights.targets if target.name in lacking]
        scoring = calibration.batches(range(calibration.corpus.count_for(plan.method.selection.tokens)))
        with progress.phase("decomposition"):
            found = calibration.gradients(targets, scoring)
            for target, hessians, gradient in progress.track(found, "Decomposing" if targets else ""):
                weight, candidates = self._weight_of(target), plan.budget.candidates[target.name]
                whole = plan.method.storage.quantizes and not candidates.ranks
                values, vectors = (weight.new_empty(0),) * 2 if whole else decompose(weight, hessians)
                changes = torch.zeros_like(values)
                if gradient is not None:
                    changes = loss_changes(project(weight, hessians, vectors), gradient)
                costs = values.new_tensor(plan.method.storage.costs(candidates, weight, hessians, vectors))
                spectrum = {"values": values, "vectors": vectors.clone(), "changes": changes, "costs": costs}
                cache.put(self._saved_as[target.name], spectrum)
                del weight, hessians, gradient, vectors, spectrum  # before the next are made

    def _gathered_spectra(self) -> dict[str, Spectrum]:
        calibration, weights, progress = self._calibration, self._weights, self._progress
        with progress.phase("selection"):
            mine = {}
            for target in filter(calibration.saw_tokens, weights.owned):
                saved = calibration.cache.read(self._saved_as[target.name], "values", "changes", "costs")
                mine[target.name] = Spectrum(*(tensor.tolist() for tensor in saved))
            if self._plan.method.selection.tokens:
                _borrow_scores(calibration, mine)
            spectra = weights.processes.merge(mine)
        if unseen := [target.name for target in weights.targets if target.name not in spectra]:
            progress.notice(
                f"{len(unseen)} weights stay dense as no expert of their layer saw a token, such as {unseen[0]}."
            )
        return spectra

    def _select(self, allowed: int) -> tuple[Decisions, list[float]]:
        """4. Drop components across the whole model until it fits the budget, so that the predicted changes cancel."""
        budget = self._plan.budget
        units = budget.units(self.reducible)
        spectra = [_joined([self._spectra[target.name] for target in unit]) for unit in units]
        with self._progress.phase("selection"):
            candidates, spendable = [budget.joint(unit) for unit in units], allowed - budget.fixed(self.reducible)
            selection = self._plan.method.selection
            if isinstance(selection, Surveying):
                self._done = Decisions()  # it tries other weights
                selection = selection.informed(Survey(self._calibration, self.reducible, spendable, self._truncated))
            selected = self._weights.processes.gather(selection.select(spectra, candidates, spendable))[0]
        decisions: Decisions = {name: (own.schemes[-1], None) for name, own in budget.candidates.items()}
        for unit, level, kept in zip(units, selected.levels, selected.kept, strict=True):
            decisions |= {target.name: (budget.candidates[target.name].schemes[level], kept) for target in unit}
        return decisions, selected.running_sum

    def _truncate(self, decisions: Decisions) -> None:
        """The pipeline says in which order, and what each matrix is fitted to."""
        weights, progress, pipeline = self._weights, self._progress, self._plan.pipeline
        changing = [target for target in weights.targets if decisions[target.name] != self._done.get(target.name)]
        changing = weights.targets if changing and pipeline.cumulative else changing
        schemes = {name: scheme for name, (scheme, _) in decisions.items() if scheme is not None}
        with progress.phase("truncation"):
            for target in filter(weights.owns, changing):
                weights.leave_dense(target)
            weights.publish(changing)
            stages = pipeline.stages(self._plan.structure, [target for target in changing if target.name in schemes])
            key = f"{self._key}-{digest(decisions)}" if self._key and len(stages) > 1 else None
            journal = Journal(weights, key, progress)
            if len(left := journal.restore(stages, schemes)) < len(stages):
                progress.say(f"Resuming after {stages[-len(left) - 1][-1].name}.")
            label, fits = "Truncating" if changing else "", pipeline.fits(self._site(decisions), left)
            for stage, fitted in zip(progress.track(left, label if len(left) > 1 else ""), fits, strict=True):
                owned = progress.track([t for t in stage if weights.owns(t)], "" if len(left) > 1 else label)
                self._compress(owned, decisions, fitted)
                weights.publish(stage)
                with weights.processes.failing_together():
                    journal.keep(stage)
                del fitted
        self._done = decisions

    def _compress(self, targets: Iterable[Target], decisions: Decisions, fits: Mapping[Target, Fit]) -> None:
        """5. Keep the chosen components, W' = U_k Sigma_k V_k' S^-1, as two factors, or W if those save nothing."""
        all_hessians, encoder = self._calibration.all_hessians(), Encoder(self._weights, self._plan.memory.rounding)
        for target in targets:
            (scheme, kept), fit = decisions[target.name], fits.get(target, Fit())
            assert scheme is not None
            hessians = all_hessians.of(target, fit.hessian)
            weight = self._weights.original(target) if kept is None else self._weight_of(target)
            weight = weight if fit.shift is None else weight + fit.shift
            if kept is None:
                encoder.add(target, scheme, weight, hessians)
            elif fit.shift is None:
                encoder.add(target, scheme, fit.factors or self._truncated(target, kept, hessians), hessians)
            else:
                encoder.add(
                    target, scheme, project(weight, hessians, _rows(decompose(weight, hessians)[1], kept)), hessians
                )
            del hessians, weight
        encoder.flush()

    def _truncated(self, target: Target, kept: Sequence[int], hessians: Hessians | None = None) -> Factors:
        """By the saved decomposition."""
        (vectors,) = self._calibration.cache.read(self._saved_as[target.name], "vectors")
        return project(
            self._weight_of(target), hessians or self._calibration.all_hessians().of(target), _rows(vectors, kept)
        )

    def _site(self, decisions: Decisions) -> Site:
        calibration, kept = self._calibration, {name: own for name, (_, own) in decisions.items() if own}
        return Site(
            self._weights,
            calibration.runner,
            calibration.batches(range(self._plan.pipeline.window_count(calibration.corpus.count))),
            calibration.teacher_keeper() if self._teacher else None,
            {name: len(own) for name, own in kept.items()},
            lambda target: self._truncated(target, kept[target.name]),
        )


def _rows(vectors: Tensor, kept: Sequence[int]) -> Tensor:
    return vectors[torch.tensor(kept, device=vectors.device)]


def _joined(spectra: list[Spectrum]) -> Spectrum:
    """Of layers that must share a scheme, which is never a factored one."""
    if len(spectra) == 1:
        return spectra[0]
    return Spectrum([], [], [sum(costs) for costs in zip(*(spectrum.costs for spectrum in spectra), strict=True)])


def _borrow_scores(calibration: Calibration, spectra: dict[str, Spectrum]) -> None:
    """Experts that few of the scoring tokens reach take their scores partly from the others."""
    plan, corpus = calibration.plan, calibration.corpus
    scoring = corpus.count_for(plan.method.selection.tokens) * plan.work.seq_len
    for group in expert_groups(target for target in plan.structure.targets if target.name in spectra).values():
        values, changes, _ = zip(*(spectra[target.name] for target in group), strict=True)
        seen = [scoring * calibration.token_share(target) for target in group]
        for target, own in zip(group, borrowed_changes(values, changes, seen), strict=True):
            spectra[target.name] = spectra[target.name]._replace(loss_changes=own)


def _spectrum_files(calibration: Calibration) -> dict[str, str]:
    """For each target, a name from all that its decomposition and its costs depend on."""
    method, candidates = calibration.plan.method, calibration.plan.budget.candidates
    common: tuple[object, ...] = method.whitening.describe(), calibration.corpus.count_for(method.selection.tokens)
    common += (calibration.measured,) if calibration.measured else ()
    distinct = {id(own): own.schemes for own in candidates.values()}  # targets of one shape share theirs
    storage = {
        key: (method.storage.describe(), schemes) if method.storage.quantizes else None
        for key, schemes in distinct.items()
    }
    prefixes = {key: digest(*common, own) for key, own in storage.items()}
    return {name: f"spectrum-{prefixes[id(own)]}-{name}" for name, own in candidates.items()}
