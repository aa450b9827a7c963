"""The check that every export makes of its own files before they appear: they compute what the scored model does.

Random inputs go through each layer in both, after the layers that its column scales were folded into.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors import safe_open
from torch import Tensor

from zssvd_pl.errors import require
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.model.structure.targets import stock_weight
from zssvd_pl.portable.kernel_piecewise_zssvd import PIECE_NUMBERS
from zssvd_pl.runtime.devices import HOST

TOLERANCE = 0.01  # of the length of a layer's outputs
_PROBES = 4


class Written(NamedTuple):
    """A layer as it was read back: some of its float32 `rows` at a time, or a norm's whole weight, and its bias."""

    rows: Iterable[Tensor]
    bias: Tensor | None


class SavedTensors(Mapping[str, Tensor]):
    """Those in a folder's safetensors files. Each is read when it is asked for."""

    def __init__(self, folder: Path) -> None:
        self._files: dict[str, Path] = {}
        for file in folder.glob("*.safetensors"):
            with safe_open(file, "pt") as tensors:
                self._files |= dict.fromkeys(tensors.keys(), file)

    def __getitem__(self, name: str) -> Tensor:
        with HOST, safe_open(self._files[name], "pt") as tensors:
            return tensors.get_tensor(name)

    def __contains__(self, name: object) -> bool:
        return name in self._files  # a Mapping would read the tensor to tell

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


def row_slices(rows: int, columns: int) -> list[slice]:
    count = max(1, PIECE_NUMBERS // columns)
    return [slice(start, start + count) for start in range(0, rows, count)]


@torch.no_grad()
def require_faithful(
    scored: CompressedLayers, folding: Folding, read: Callable[[str], Written], what: str, fix: str
) -> None:
    generator = torch.Generator(HOST).manual_seed(0)
    for name in scored.names - set(folding.producers.values()):
        chain = [name]
        while chain[0] in folding.producers:
            chain.insert(0, folding.producers[chain[0]])
        right = found = torch.randn(_PROBES, _columns(scored, chain[0]), generator=generator, device=HOST).float()
        errors = []
        for layer in chain:
            gate = right.shape[1] - _columns(scored, layer)  # the outputs of a joined gate go no further
            errors.append(_error(found[:, :gate], right[:, :gate]))
            right, found = _scored(scored, folding, layer, right[:, gate:]), _applied(read(layer), found[:, gate:])
        error = float(torch.stack([*errors, _error(found, right)]).max())
        require(
            error <= TOLERANCE,
            f"In {what}, {' and '.join(chain)} would be {error:.1%} off the model that was scored, so it is not "
            f"written. The run's checkpoints and its folder `model` are intact. {fix}",
        )


def _columns(scored: CompressedLayers, name: str) -> int:
    return int(scored.layout(name).columns if name in scored.names else _dense_weight(scored, name).shape[-1])


def _dense_weight(scored: CompressedLayers, name: str) -> Tensor:
    return stock_weight(scored.model, name)


def _scored(scored: CompressedLayers, folding: Folding, name: str, x: Tensor) -> Tensor:
    in_experts = name in scored.names and scored.layout(name).scheme.slice
    bias = None if in_experts else getattr(scored.model.get_submodule(name), "bias", None)
    if name not in scored.names:
        offset = folding.offsets.get(name, 0.0)
        return _applied(Written([_dense_weight(scored, name).float() + offset], bias), x)
    y: Tensor = scored.layout(name).times(x, scored.tensors(name))
    return y if bias is None else y + bias.float()


def _applied(layer: Written, x: Tensor) -> Tensor:
    y = torch.cat([x * rows if rows.ndim == 1 else x @ rows.T for rows in layer.rows], 1)
    return y if layer.bias is None else y + layer.bias.float()


def _error(found: Tensor, right: Tensor) -> Tensor:
    return (found.double() - right).norm() / right.double().norm().clamp_min(1e-300)
