"""Folding a layer's column scales into the outputs of what comes before it, as stock formats have no place for them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import require
from zssvd_pl.model.structure.scaling import scalable_links
from zssvd_pl.model.structure.targets import Target, expert_groups, stock_weight
from zssvd_pl.portable.families_zssvd import family_of
from zssvd_pl.portable.layout_zssvd import Tensors, layout_of


class Folding:
    """Where the scales go.

    Attributes:
        producers: For each layer that can have column scales, the norm or the layer before it that takes them over.
        offsets: Of the producers that are norms, what each adds to its weight.
    """

    def __init__(self, producers: Mapping[str, str], offsets: Mapping[str, float]) -> None:
        self.producers, self.offsets = dict(producers), dict(offsets)

    @classmethod
    def of(cls, model: Any, quantized: Sequence[Target], within_experts: bool) -> "Folding":
        """Among the `quantized` targets of a model that may be a skeleton: as its family lists them, or else probed."""
        family = family_of(model.config.get_text_config().model_type)
        if not family.norms:
            return cls.probed(model, quantized, within_experts)
        modules, names = dict(model.named_modules()), {target.name for target in quantized}
        producers: dict[str, str] = {}
        for block in {target.block for target in quantized if target.block}:
            for norm, layers in family.norms.items():
                readers = [name for name in (f"{block}.{layer}" for layer in layers) if name in modules]
                producers |= dict.fromkeys(readers, f"{block}.{norm}") if names.issuperset(readers) else {}
        offsets = dict.fromkeys(producers.values(), family.norm_offset)
        slices = {
            (target.expert_group, target.name.rpartition(".")[2]): target.name for target in quantized if target.fused
        }
        for down in quantized:
            if down.name == f"{down.block}.mlp.down_proj":
                ups = (f"{down.block}.mlp.{up}" for up in ("up_proj", "gate_up_proj"))
                producers.update((down.name, up) for up in ups if up in names)
            elif within_experts and down.fused == "down_proj":
                expert = down.expert_group.replace(".down_proj", ".gate_up_proj"), down.name.rpartition(".")[2]
                producers |= {down.name: slices[expert]} if expert in slices else {}
        return cls(producers, offsets)

    @classmethod
    def probed(cls, model: Any, quantized: Sequence[Target], within_experts: bool) -> "Folding":
        """Wherever a probe shows that the model's outputs stay the same."""
        whole = {name: group for name, group in expert_groups(quantized).items() if len(group) == group[0].experts}
        targets = [
            t for t in quantized if not t.expert_group or (within_experts and t.fused and t.expert_group in whole)
        ]
        producers, offsets = dict[str, str](), dict[str, float]()
        for producer, readers, _, offset in scalable_links(model, targets):
            if producer in whole:
                producers |= {down.name: up.name for down, up in zip(whole[readers[0]], whole[producer], strict=True)}
            else:
                producers |= dict.fromkeys(readers, producer)
                offsets |= {} if offset is None else {producer: offset}
        return cls(producers, offsets)

    def only(self, allowed: Callable[[str], bool]) -> "Folding":
        """With those producers alone."""
        kept = set(filter(allowed, set(self.producers.values())))
        producers = {layer: producer for layer, producer in self.producers.items() if producer in kept}
        return Folding(producers, {norm: offset for norm, offset in self.offsets.items() if norm in kept})

    def column_scales_for(self, layer: str) -> str | bool:
        """The kind that a layer can have. All readers of a norm share theirs."""
        return layer in self.producers and ("shared" if self.producers[layer] in self.offsets else "own")

    def unscaled(self, layer: str, schemes: Sequence[Any]) -> frozenset[int]:
        """The places of those without column scales, where their twin with the layer's kind is on offer too."""
        kind, offered = self.column_scales_for(layer), set(schemes)
        bare = ((place, scheme) for place, scheme in enumerate(schemes) if not getattr(scheme, "column_scales", True))
        return frozenset(place for place, scheme in bare if kind and replace(scheme, column_scales=kind) in offered)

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
