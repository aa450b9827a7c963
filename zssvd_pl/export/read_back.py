"""The check that every export makes of its own files before they appear: they compute what the scored model does.

Random inputs go through each layer in both, after the layers that its column scales were folded into.
"""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from zssvd_pl.errors import require
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.model.structure.targets import stock_weight
from zssvd_pl.runtime.devices import HOST, moved

TOLERANCE = 0.01  # of the length of a layer's outputs
_PROBES, _THREADS = 4, 8


class Written(NamedTuple):
    """A layer as it was read back: some of its float32 `rows` at a time, or a norm's whole weight, and its bias."""

    rows: Iterable[Tensor]
    bias: Tensor | None


@torch.no_grad()
def require_faithful(
    scored: CompressedLayers,
    folding: Folding,
    read: Callable[[str], Written],
    what: str,
    fix: str,
    device: torch.device,
) -> None:
    """The scored layers compute on the `device`, while the host's threads unpack the written ones."""
    generator, chains = torch.Generator(HOST).manual_seed(0), []
    for name in sorted(scored.names - set(folding.producers.values())):
        chains.append([name])
        while chains[-1][0] in folding.producers:
            chains[-1].insert(0, folding.producers[chains[-1][0]])
    probes = [torch.randn(_PROBES, _columns(scored, c[0]), generator=generator, device=HOST).float() for c in chains]

    def outputs(apply: Callable[[str, Tensor], Tensor], chain: list[str], x: Tensor) -> list[Tensor]:
        found = []
        for layer in chain:
            gate = x.shape[1] - _columns(scored, layer)  # the outputs of a joined gate go no further
            found.append(x[:, :gate])
            x = apply(layer, x[:, gate:])
        return [*found, x]

    with ExitStack() as stack:
        pool = ThreadPoolExecutor(min(_THREADS, torch.get_num_threads()))
        stack.callback(pool.shutdown, cancel_futures=True)
        written = pool.map(partial(outputs, lambda layer, x: _applied(read(layer), x)), chains, probes)
        for chain, x in zip(chains, probes, strict=True):
            right = outputs(partial(_scored, scored, folding, device), chain, x)
            error = float(torch.stack(list(map(_error, next(written), right))).max())
            require(
                error <= TOLERANCE,
                f"In {what}, {' and '.join(chain)} would be {error:.1%} off the model that was scored, so it is not "
                f"written. The run's checkpoints and its folder `model` are intact. {fix}",
            )


def _columns(scored: CompressedLayers, name: str) -> int:
    return int(scored.layout(name).columns if name in scored.names else _dense_weight(scored, name).shape[-1])


def _dense_weight(scored: CompressedLayers, name: str) -> Tensor:
    return stock_weight(scored.model, name)


def _scored(scored: CompressedLayers, folding: Folding, device: torch.device, name: str, x: Tensor) -> Tensor:
    in_experts = name in scored.names and scored.layout(name).scheme.slice
    bias = None if in_experts else getattr(scored.model.get_submodule(name), "bias", None)
    if name not in scored.names:
        offset = folding.offsets.get(name, 0.0)
        return _applied(Written([_dense_weight(scored, name).float() + offset], bias), x)
    tensors = {key: moved(tensor, device) for key, tensor in scored.tensors(name).items()}
    y: Tensor = scored.layout(name).times(x.to(device), tensors).cpu()
    return y if bias is None else y + bias.float()


def _applied(layer: Written, x: Tensor) -> Tensor:
    y = torch.cat([x * rows if rows.ndim == 1 else x @ rows.T for rows in layer.rows], 1)
    return y if layer.bias is None else y + layer.bias.float()


def _error(found: Tensor, right: Tensor) -> Tensor:
    return (found.double() - right).norm() / right.double().norm().clamp_min(1e-300)
