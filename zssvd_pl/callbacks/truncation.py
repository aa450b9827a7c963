"""Truncation at fit start, step by step as in the paper, and the scores of the dense model and of every iteration."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from torch import Tensor

from zssvd_pl.algorithm.decomposition import decompose, loss_changes, project
from zssvd_pl.algorithm.pooling import borrowed_changes
from zssvd_pl.algorithm.selection import Spectrum
from zssvd_pl.compression.calibration import Calibration
from zssvd_pl.compression.run import Run
from zssvd_pl.compression.validation import Scored
from zssvd_pl.data.datamodule import HELD_BACK
from zssvd_pl.model.structure import Target, families
from zssvd_pl.portable.layouts_zssvd import Form
from zssvd_pl.runtime.cache import digest

WeightOf = Callable[[Target], Tensor]
Decisions = dict[str, tuple[Form | None, list[int] | None]]  # each target's form, and the components that it keeps


class Truncation(Callback):
    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        draft, results, plan = run.draft, run.draft.results, run.draft.plan
        if results.iteration >= 0:
            draft.progress.say(f"Resuming after iteration {results.iteration}.")
            return
        results.dense = run.validation.dense_perplexity()
        draft.progress.say(f"Dense perplexity: {_listed(results.dense)}")
        teacher = plan.method.correction.needs_teacher and plan.work.iterations > 0
        results.set_running_sum(truncate_model(run.calibration, draft.weights.original, teacher))
        results.expert_tokens = run.calibration.expert_tokens()
        stored = draft.report()["sizes"]["model_bytes"] - plan.budget.other
        if plan.budget.allowed - stored > 0.005 * plan.budget.dense:
            draft.progress.notice(
                f"The targets take {stored / plan.budget.dense:.3f} of their dense size, less than was allowed: "
                "no larger form of any matrix fits."
            )
        _record(trainer, run, run.validation.take("Evaluating the truncated model"))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        run: Run = pl_module.run
        correction, iteration = run.draft.plan.method.correction, run.draft.results.iteration
        scores = run.validation.take("Evaluating")
        score = scores[correction.judge][HELD_BACK]
        undone = correction.undoes_setbacks and score > run.best.score(iteration)
        if undone:
            run.best.bring_back()
            run.draft.progress.notice(
                f"Iteration {iteration + 1} raised the held-back {_NAMES[correction.judge]} to {score:.5g} and was "
                "undone; later ones take smaller steps."
            )
        _record(trainer, run, scores, undone)


@torch.no_grad()
def truncate_model(calibration: Calibration, weight_of: WeightOf, teacher: bool = False) -> list[float]:
    """Truncate the model, whose owned matrices `weight_of` gives. Returns the running sum of predicted changes."""
    calibration.collect(teacher)  # 1. the second moments C = X X' of every layer's inputs
    saved_as = _spectrum_prefix(calibration)
    _score_components(calibration, saved_as, weight_of)
    decisions, running_sum = _select(calibration, saved_as)
    _truncate(calibration, saved_as, weight_of, decisions)
    return running_sum


def _score_components(calibration: Calibration, saved_as: str, weight_of: WeightOf) -> None:
    """2. Whiten each weight by S with S S' = C, and decompose W S = U Sigma V'.

    3. Predict the change in loss from dropping each component: Delta L_i = -sigma_i u_i' H v_i, for the whitened
    gradient H. Storage of few bits also says what its rounding would cost.
    """
    draft, cache, weights = calibration.draft, calibration.cache, calibration.draft.weights
    storage = draft.plan.method.storage
    lacking = weights.ranks.merge({t.name: True for t in weights.owned if saved_as + t.name not in cache})
    targets = [target for target in weights.targets if target.name in lacking]
    scoring = calibration.batches(range(calibration.corpus.count_for(draft.plan.method.selection.tokens)))
    with draft.progress.phase("decomposition"):
        found = calibration.gradients(targets, scoring)
        for target, metric, gradient in draft.progress.track(found, "Decomposing" * bool(targets)):
            weight = weight_of(target)
            values, vectors = decompose(weight, metric) if target.block else (weight.new_empty(0),) * 2
            changes = torch.zeros_like(values)
            if gradient is not None:
                changes = loss_changes(project(weight, metric, vectors), gradient)
            prices = values.new_tensor(storage.prices(draft.plan.budget.costs[target.name], weight, metric, vectors))
            spectrum = {"values": values, "vectors": vectors.clone(), "changes": changes, "prices": prices}
            cache.put(saved_as + target.name, spectrum)


def _select(calibration: Calibration, saved_as: str) -> tuple[Decisions, list[float]]:
    """4. Drop components across the whole model until it fits the budget, so that the predicted changes cancel."""
    draft, weights, budget = calibration.draft, calibration.draft.weights, calibration.draft.plan.budget
    with draft.progress.phase("selection"):
        mine = {}
        for target in filter(calibration.saw_tokens, weights.owned):
            saved = calibration.cache.read(saved_as + target.name, "values", "changes", "prices")
            mine[target.name] = Spectrum(*(tensor.tolist() for tensor in saved))
        if draft.plan.method.selection.tokens:
            _borrow_scores(calibration, mine)
        spectra = weights.ranks.merge(mine)
        reducible = [target for target in weights.targets if target.name in spectra]
        if unseen := [target.name for target in weights.targets if target.name not in spectra]:
            draft.progress.notice(
                f"{len(unseen)} weights stay dense as no expert of their layer saw a token, such as {unseen[0]}."
            )
        costs = [budget.costs[target.name] for target in reducible]
        allowed = budget.check_reachable(reducible)
        selected = draft.plan.method.selection.select([spectra[t.name] for t in reducible], costs, allowed)
        selected = weights.ranks.gather(selected)[0]
    decisions: Decisions = {name: (budget.costs[name].forms[-1], None) for name in unseen}
    for target, cost, level, kept in zip(reducible, costs, selected.levels, selected.kept, strict=True):
        decisions[target.name] = cost.forms[level], kept
    return decisions, selected.running_sum


def _truncate(calibration: Calibration, saved_as: str, weight_of: WeightOf, decisions: Decisions) -> None:
    """5. Keep the chosen components, W' = U_k Sigma_k V_k' S^-1, as two factors. Where those save nothing, keep W."""
    weights, progress = calibration.draft.weights, calibration.draft.progress
    with progress.phase("truncation"):
        for target in weights.owned:
            if decisions[target.name][0] is None:
                weights.leave_dense(target)
        changing = [target for target in weights.owned if decisions[target.name][0] is not None]
        for target, metric in calibration.metrics(progress.track(changing, "Truncating")):
            form, kept = decisions[target.name]
            assert form is not None
            if kept is None:
                weights.put(target, form, weights.original(target), metric)
            else:
                (vectors,) = calibration.cache.read(saved_as + target.name, "vectors")
                chosen = vectors[torch.tensor(kept, device=vectors.device)]
                weights.put(target, form, project(weight_of(target), metric, chosen), metric)
        weights.publish()


def _borrow_scores(calibration: Calibration, spectra: dict[str, Spectrum]) -> None:
    """Experts that few of the scoring tokens reach take their scores partly from the others."""
    plan, corpus = calibration.draft.plan, calibration.corpus
    scoring = corpus.count_for(plan.method.selection.tokens) * plan.work.seq_len
    for family in families(target for target in plan.structure.targets if target.name in spectra).values():
        values, changes, _ = zip(*(spectra[target.name] for target in family), strict=True)
        seen = [scoring * calibration.token_share(target) for target in family]
        for target, own in zip(family, borrowed_changes(values, changes, seen), strict=True):
            spectra[target.name] = spectra[target.name]._replace(loss_changes=own)


def _spectrum_prefix(calibration: Calibration) -> str:
    """A decomposition is saved under this, followed by its target's name."""
    method = calibration.draft.plan.method
    scored_windows = calibration.corpus.count_for(method.selection.tokens)
    priced = [method.storage.describe()] if method.storage.rounds else []
    return f"spectrum-{digest(method.whitening.describe(), scored_windows, priced)}-"


_NAMES = {"perplexity": "perplexity", "kl": "KL"}


def _record(trainer: Trainer, run: Run, scores: Scored, undone: bool = False) -> None:
    results = run.draft.results
    results.add_iteration(scores, undone)
    row = {metric: values for metric, values in results.iterations[-1].items() if metric in scores}
    shown = (f"{name}: {_listed(row[metric])}" for metric, name in _NAMES.items() if metric in row)
    run.draft.progress.say(f"Iteration {results.iteration} {'; '.join(shown)}")
    row["dense_perplexity"] = results.dense
    metrics = {f"{metric}/{name}": value for metric, values in row.items() for name, value in values.items()}
    for logger in trainer.loggers:
        logger.log_metrics({**metrics, "retention": run.draft.report()["sizes"]["retention"]}, step=results.iteration)
        logger.save()


def _listed(values: dict[str, float]) -> str:
    return ", ".join(f"{name} {value:.5g}" for name, value in values.items())
