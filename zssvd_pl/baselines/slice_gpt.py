"""SliceGPT (Ashkboos et al., arXiv 2401.15024): the residual stream keeps only its principal components.

As in `model/source/rotation.py`, a norm's gains and a rotation are folded into the matrices around it. Here each MLP
and attention has a rotation of its own, so a shortcut matrix takes the stream from one to the next.
"""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.algorithm.choice import Statistic
from zssvd_pl.algorithm.linalg import eigh
from zssvd_pl.baselines.scored_pruning import PlainPruning
from zssvd_pl.compression.allocation.probe import SensitivityProbe
from zssvd_pl.compression.allocation.widths import Pruned
from zssvd_pl.compression.calibration.calibration import Calibration
from zssvd_pl.compression.plan.budget import Budget
from zssvd_pl.errors import require
from zssvd_pl.model.structure.couplings import HEADS, Coupling
from zssvd_pl.model.structure.targets import Structure, Target
from zssvd_pl.portable.layout_pruned_zssvd import COLUMNS, ROWS, PrunedScheme
from zssvd_pl.portable.layout_sliced_zssvd import SlicedLayout, SlicedScheme
from zssvd_pl.runtime.devices import HOST, moved

_NORMS = ("input_layernorm", "post_attention_layernorm")


@dataclass
class Slicing(PlainPruning):
    """Between the embeddings and the head, which stay whole, the stream has one width. The shortcuts count as bytes.

    Args:
        multiple: That width is a multiple of this.
    """

    multiple: int = 8
    statistics = (Statistic.INPUT_COVARIANCE,)

    def __post_init__(self) -> None:
        require(self.multiple >= 1, f"selection.multiple must be at least 1; got {self.multiple}.")

    def unsupported_reason(self, model: Any, structure: Structure, budget: Budget) -> str:
        def is_plain(coupling: Coupling) -> bool:
            block, writer = model.get_submodule(coupling.consumer.block), coupling.consumer.name
            norms = {name for name, part in block.named_children() if "Norm" in type(part).__name__}
            rms = norms == set(_NORMS) and all("RMSNorm" in type(getattr(block, name)).__name__ for name in norms)
            return rms and abs(structure.writers.get(writer, 0) - 1) < 1e-2 and model.get_submodule(writer).bias is None

        whole = len(budget.couplings) == 2 * len(structure.blocks) and all(map(is_plain, budget.couplings))
        unlike = "Slicing needs every matrix of a model whose blocks are built like Llama's; use another baseline."
        return super().unsupported_reason(model, structure, budget) or ("" if whole else unlike)

    def removable(self, budget: Budget) -> int:
        return _saving(budget, self.multiple)

    def decide(self, probe: SensitivityProbe, excess: int) -> Pruned:
        calibration, budget = probe.calibration, probe.calibration.plan.budget
        if excess <= 0:
            return {}
        widths = range(self.multiple, budget.couplings[0].consumer.rows, self.multiple)
        width = widths[bisect.bisect_left(widths, True, key=lambda width: _saving(budget, width) < excess) - 1]
        return self.at_width(calibration, width)

    def at_width(self, calibration: Calibration, width: int) -> Pruned:
        """Collective."""
        couplings, weights = calibration.plan.budget.couplings, calibration.weights
        for coupling in couplings[1:]:
            reader, found = coupling.targets[0], {}
            if weights.owns(reader):
                inverse = _gains(calibration, coupling).reciprocal().nan_to_num(0, 0, 0)
                covariance = calibration.statistic(Statistic.INPUT_COVARIANCE, reader) * inverse * inverse[:, None]
                found[reader.name] = eigh(covariance)[1].flip(1)[:, :width].cpu()
            basis = weights.processes.merge(found)[reader.name]
            calibration.cache.put(_file(calibration, coupling, width), {"value": basis.contiguous()})
        places = {target: n + (target == one.consumer) for n, one in enumerate(couplings) for target in one.targets}
        schemes = _schemes(couplings, width).items()
        return {t.name: (scheme, _channels(calibration, places[t], width).tolist()) for t, scheme in schemes}

    def pruned(self, calibration: Calibration, target: Target, scheme: PrunedScheme, kept: Tensor) -> list[Tensor]:
        couplings, weight = calibration.plan.budget.couplings, calibration.weights.original(target)
        place = next(number for number, coupling in enumerate(couplings) if target in coupling.targets)
        if not isinstance(scheme, SlicedScheme):
            gains = _gains(calibration, couplings[place])
            columns = weight * gains @ _basis(calibration, place, scheme.width) / gains[kept]
            return [torch.zeros_like(weight).index_copy_(1, kept, columns), kept]
        width = min(scheme.width, scheme.entering)
        before, after = _basis(calibration, place, width), _basis(calibration, place + 1, width)
        rows = torch.zeros_like(weight).index_copy_(0, kept, after.T @ weight)
        return [rows, kept, _channels(calibration, place, width), after.T @ before]


def _schemes(couplings: Sequence[Coupling], width: int) -> dict[Target, PrunedScheme]:
    full, found = couplings[0].consumer.rows, dict[Target, PrunedScheme]()
    for place, coupling in enumerate(couplings):
        found |= dict.fromkeys(coupling.targets[:-1] if place else (), PrunedScheme.keeping(width, COLUMNS))
        widths = {"entering": width if place else full, "width": width if place < len(couplings) - 1 else full}
        found[coupling.consumer] = SlicedScheme(layout=SlicedLayout.name, axis=ROWS, norm=_norm(coupling), **widths)  # type: ignore[arg-type]
    return found


def _saving(budget: Budget, width: int) -> int:
    return budget.saved_by(_schemes(budget.couplings, width))


def _norm(coupling: Coupling) -> str:
    return _NORMS[coupling.kind != HEADS]


def _gains(calibration: Calibration, coupling: Coupling) -> Tensor:
    norm = calibration.weights.source.get_submodule(f"{coupling.consumer.block}.{_norm(coupling)}")
    gains = norm(torch.full((coupling.consumer.rows,), 1024.0, device=HOST))  # so large that epsilon is nothing
    return moved(gains.detach().float(), calibration.weights.processes.device)


def _is_inner(calibration: Calibration, place: int) -> bool:
    return 0 < place < len(calibration.plan.budget.couplings)


def _channels(calibration: Calibration, place: int, width: int) -> Tensor:
    """Those that hold the stream before a coupling: the ones with the largest gains, as those are divided by."""
    couplings = calibration.plan.budget.couplings
    if not _is_inner(calibration, place):
        return torch.arange(couplings[0].consumer.rows, device=calibration.weights.processes.device)
    return _gains(calibration, couplings[place]).abs().argsort(descending=True, stable=True)[:width].sort().values


def _basis(calibration: Calibration, place: int, width: int) -> Tensor:
    """What each of those channels stands for, as a column."""
    couplings = calibration.plan.budget.couplings
    if not _is_inner(calibration, place):
        return torch.eye(couplings[0].consumer.rows, device=calibration.weights.processes.device)
    return calibration.cache[_file(calibration, couplings[place], width)]


def _file(calibration: Calibration, coupling: Coupling, width: int) -> str:
    return f"basis-{calibration.weights.processes.index}-{width}-{coupling.consumer.name}"
