"""Folding a layer's column scales into the outputs of what comes before it, as stock formats have no place for them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import require
from zssvd_pl.model.structure.targets import Target, stock_weight
from zssvd_pl.portable.families_zssvd import family_of
from zssvd_pl.portable.layout_zssvd import Tensors, layout_of


class Folding:
    """Where the scales go, among the `quantized` targets of a model that may be a skeleton.

    Attributes:
        producers: For each layer that can have column scales, the norm or the gated MLP's `up` that takes them over.
    """

    def __init__(self, model: Any, quantized: Sequence[Target], within_experts: bool) -> None:
        family = family_of(model.config.get_text_config().model_type)
        modules, names = dict(model.named_modules()), {target.name for target in quantized}
        self.norm_offset, self.producers = family.norm_offset, dict[str, str]()
        self._norms: set[str] = set()
        for block in {target.block for target in quantized if target.block and family.norms}:
            for norm, layers in family.norms.items():
                readers = [name for name in (f"{block}.{layer}" for layer in layers) if name in modules]
                self.producers |= dict.fromkeys(readers, f"{block}.{norm}") if names.issuperset(readers) else {}
                self._norms.add(f"{block}.{norm}")
        slices = {
            (target.expert_group, target.name.rpartition(".")[2]): target.name for target in quantized if target.fused
        }
        for down in quantized if family.norms else ():
            if down.name == f"{down.block}.mlp.down_proj":
                ups = (f"{down.block}.mlp.{up}" for up in ("up_proj", "gate_up_proj"))
                self.producers.update((down.name, up) for up in ups if up in names)
            elif within_experts and down.fused == "down_proj":
                expert = down.expert_group.replace(".down_proj", ".gate_up_proj"), down.name.rpartition(".")[2]
                self.producers |= {down.name: slices[expert]} if expert in slices else {}

    def is_norm(self, producer: str) -> bool:
        return producer in self._norms

    def column_scales_for(self, layer: str) -> str | bool:
        """The kind that a layer can have. All readers of a norm share theirs."""
        return layer in self.producers and ("shared" if self.is_norm(self.producers[layer]) else "own")

    def factors(self, layers: "CompressedLayers") -> dict[str, Tensor]:
        """By the producer, the factors on its last outputs: where gate and up are one layer, the gate comes first."""
        found: dict[str, Tensor] = {}
        for name in layers.names:
            if (scales := layers.column_scales(name)) is not None:
                alike = torch.allclose(found.setdefault(self.producers[name], scales), scales, rtol=1e-4)
                require(
                    alike, f"The readers of {self.producers[name]} differ in their column scales; please report this."
                )
        return found


def scaled_rows(values: Tensor, factors: Tensor | None, offset: float = 0.0) -> Tensor:
    """A float32 copy, with the factors on its last rows. `offset` is what the layer adds to its weight."""
    values = values.detach().to(torch.float32, copy=True)
    if factors is not None:
        values[-len(factors) :].add_(offset).mul_(factors.view(-1, *[1] * (values.ndim - 1))).sub_(offset)
    return values


class CompressedLayers:
    """A snapshot's layers by name, in the source `model`."""

    def __init__(self, model: Any, snapshot: Snapshot) -> None:
        self.model, self.names, self._snapshot = model, snapshot.schemes.keys(), snapshot

    def layout(self, name: str) -> Any:
        scheme = self._snapshot.schemes[name]
        rows, columns = stock_weight(self.model, name, scheme.slice).shape
        return layout_of(rows, columns, scheme)

    def tensors(self, name: str) -> Tensors:
        return {key: self._snapshot.tensors[f"{name}.{key}"] for key in self.layout(name).shapes()}

    def column_scales(self, name: str) -> Tensor | None:
        scales: Tensor | None = self.layout(name).column_scales(self.tensors(name))
        return scales
