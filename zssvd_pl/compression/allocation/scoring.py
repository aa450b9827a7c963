"""What each component of a matrix is worth, and what rounding it would cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.decomposition import decompose, loss_changes, project
from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.pooling import borrowed_changes
from zssvd_pl.algorithm.selection import Spectrum
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.model.structure.targets import Target, expert_groups
from zssvd_pl.portable.codec_factors_zssvd import Factors
from zssvd_pl.runtime.cache import digest

WeightOf = Callable[[Target], Tensor]


@dataclass(frozen=True)
class MatrixScores:
    """They serve any size.

    Attributes:
        weight_of: Gives the owned matrices that were scored.
        files: Where each target's decomposition is in the calibration's cache.
        reducible: The targets that have `spectra`. The others are experts that no token reached.
    """

    calibration: Calibration
    weight_of: WeightOf
    files: dict[str, str]
    spectra: dict[str, Spectrum]
    reducible: list[Target]

    def truncated(self, target: Target, kept: Sequence[int], hessians: Hessians | None = None) -> Factors:
        """W' = U_k Sigma_k V_k' S^-1 as two factors, by the saved decomposition."""
        (vectors,) = self.calibration.cache.read(self.files[target.name], "vectors")
        hessians = hessians or self.calibration.hessians().of(target)
        return project(self.weight_of(target), hessians, vectors[torch.tensor(kept, device=vectors.device)])


def score_matrices(calibration: Calibration, weight_of: WeightOf) -> MatrixScores:
    """It first collects the statistics that are not saved yet. Collective."""
    files, progress, targets = _file_names(calibration), calibration.runner.progress, calibration.weights.targets
    with progress.phase("decomposition"), torch.no_grad():
        _decompose_missing(calibration, weight_of, files)
    with progress.phase("selection"):
        spectra = _gather_spectra(calibration, files)
    if unseen := [target.name for target in targets if target.name not in spectra]:
        progress.notice(
            f"{len(unseen)} weights stay dense as no expert of their layer saw a token, such as {unseen[0]}."
        )
    reducible = [target for target in targets if target.name in spectra]
    calibration.plan.budget.check_reachable(reducible)
    return MatrixScores(calibration, weight_of, files, spectra, reducible)


def _decompose_missing(calibration: Calibration, weight_of: WeightOf, files: dict[str, str]) -> None:
    """Whiten each weight by S with S S' = C, and decompose W S = U Sigma V'.

    Dropping a component changes the loss by about -sigma_i u_i' H v_i, for the whitened gradient H.
    """
    plan, weights, cache = calibration.plan, calibration.weights, calibration.cache
    missing = weights.processes.merge({t.name: True for t in weights.owned if files[t.name] not in cache})
    targets, storage = [target for target in weights.targets if target.name in missing], plan.method.storage
    batches = calibration.batches(range(calibration.corpus.count_for(plan.method.selection.tokens)))
    gradients = calibration.gradients(targets, batches)
    count = sum(map(weights.owns, targets))
    for target, hessians, gradient in calibration.runner.progress.track(
        gradients, "Scoring matrices", "scoring", total=count
    ):
        weight, candidates = weight_of(target), plan.budget.candidates[target.name]
        values, vectors = decompose(weight, hessians) if storage.needs_svd(candidates) else (weight.new_empty(0),) * 2
        changes = torch.zeros_like(values)
        if gradient is not None:
            changes = loss_changes(project(weight, hessians, vectors), gradient)
        costs = values.new_tensor(storage.costs(candidates, weight, hessians, vectors))
        basis = {} if plan.drops_input_hessians else {"vectors": vectors.clone()}  # it holds for these Hessians alone
        cache.put(files[target.name], {"values": values, "changes": changes, "costs": costs, **basis})
        del weight, hessians, gradient, vectors, basis  # before the next are made


def _gather_spectra(calibration: Calibration, files: dict[str, str]) -> dict[str, Spectrum]:
    """Experts that few of the scoring tokens reach take their scores partly from the others."""
    plan, spectra = calibration.plan, {}
    for target in filter(calibration.saw_tokens, calibration.weights.owned):
        saved = calibration.cache.read(files[target.name], "values", "changes", "costs")
        spectra[target.name] = Spectrum(*(tensor.tolist() for tensor in saved))
    tokens = calibration.corpus.count_for(plan.method.selection.tokens) * plan.work.seq_len
    for group in expert_groups(t for t in plan.structure.targets if tokens and t.name in spectra).values():
        values, changes, _ = zip(*(spectra[target.name] for target in group), strict=True)
        seen = [tokens * calibration.token_share(target) for target in group]
        for target, borrowed in zip(group, borrowed_changes(values, changes, seen), strict=True):
            spectra[target.name] = spectra[target.name]._replace(loss_changes=borrowed)
    return calibration.weights.processes.merge(spectra)


def _file_names(calibration: Calibration) -> dict[str, str]:
    """For each target, a name from all that its decomposition and its costs depend on."""
    method, candidates = calibration.plan.method, calibration.plan.budget.candidates
    windows = calibration.corpus.count_for(method.selection.tokens), calibration.variant
    common = method.whitening.describe(), windows, calibration.plan.drops_input_hessians
    distinct = {id(offer): offer for offer in candidates.values()}  # targets of one shape share theirs
    prefixes = {key: digest(*common, method.storage.cost_key(offer)) for key, offer in distinct.items()}
    return {name: f"spectrum-{prefixes[id(offer)]}-{name}" for name, offer in candidates.items()}
