"""The factors that a GGUF file's tensors take on when column scales are folded into them.

A block's scales are float16, so those of a very small `up` would lose their digits to a factor. Its outputs are then
made larger by a power of two, and the `down` that reads them smaller by the same.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.export.fold_scales import CompressedLayers, Folding

_HARMLESS = 0.002  # the relative error that needs no shift
_SHIFTS = sorted(range(-16, 17), key=abs)


class Factors(NamedTuple):
    """By the module: those on its last outputs, bias included, and those on all of its weights."""

    folded: dict[str, Tensor]
    on_weights: dict[str, Tensor]

    def of_blocks(self, layer: str) -> Tensor | None:
        return self.folded.get(layer, self.on_weights.get(layer))


def factors_of(layers: CompressedLayers, folding: Folding) -> Factors:
    factors = Factors(folding.factors(layers), {})
    for down, up in folding.producers.items():
        if (
            up in factors.folded
            and up in layers.names
            and (gain := _best_gain(layers, up, down, factors.folded[up])) != 1
        ):
            factors.folded[up] = factors.folded[up] * gain
            factors.on_weights[down] = factors.folded[up].new_full((layers.layout(down).rows,), 1 / gain)
    return factors


def _best_gain(layers: CompressedLayers, up: str, down: str, folded: Tensor) -> float:
    """Each row of `up` counts as much as the column of `down` that reads it."""
    importance = layers.layout(down).product(layers.tensors(down)).norm(dim=0) / folded
    ups, downs = _block_scales(layers, up)[-len(folded) :] * folded[:, None], _block_scales(layers, down)
    errors = {}
    for gain in (2.0**shift for shift in _SHIFTS):
        errors[gain] = _rounding_error(ups * gain, importance[:, None]) + _rounding_error(downs / gain, 1.0)
        if errors[gain] <= _HARMLESS:
            break
    return min(errors, key=errors.__getitem__)


def _block_scales(layers: CompressedLayers, name: str) -> Tensor:
    scales = layers.layout(name).kind.block_scales(layers.tensors(name)["weight"])
    return torch.cat(list(scales.values()), -1).flatten(1)


def _rounding_error(scales: Tensor, importance: Tensor | float) -> float:
    missed = scales.clamp(-65504, 65504).half() - scales
    return float((missed * importance).double().norm() / (scales * importance).double().norm().clamp_min(1e-300))
