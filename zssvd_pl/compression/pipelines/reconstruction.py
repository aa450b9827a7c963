"""The pipeline that fits a pruned MLP as a whole."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from zssvd_pl.algorithm.pruning import compensated, removal_order
from zssvd_pl.algorithm.reconstruction import MLP, Activation, find_activation, reconstruct
from zssvd_pl.compression.pipelines.base import Fit, NarrowedMLP, PipelineContext, Stage
from zssvd_pl.compression.pipelines.measuring import DriftSums, lacking
from zssvd_pl.compression.pipelines.sequential import Sequential
from zssvd_pl.compression.state.weights import Weights
from zssvd_pl.errors import require
from zssvd_pl.model.passes.side_by_side import Seen, SideBySide
from zssvd_pl.model.structure.couplings import Features
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.runtime.batches import Batch
from zssvd_pl.runtime.devices import HOST, moved
from zssvd_pl.runtime.sums import as_rows, exact_products

_HELD_BACK = 16  # one token in so many
_LEAST_PLACES = 4  # of each window, in a step


@dataclass
class Reconstruction(Sequential):
    """As Sequential, but a pruned MLP is fitted as a whole. Its channels are chosen by the inputs that it now gets, and
    all its matrices are then trained together, so that the channels that stay can take on the work of the others.

    Args:
        rate: The peak step, as a share of each matrix's root mean square, times the share of the channels that go.
        steps: In one pass over the text.
        passes: At most. There is another only if the last one took a fiftieth off the error.
    """

    rate: float = 0.06
    steps: int = 96
    passes: int = 4
    trains_mlps = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.rate > 0, f"pipeline.rate must be positive; got {self.rate}.")
        require(self.steps >= 1, f"pipeline.steps must be at least 1; got {self.steps}.")
        require(self.passes >= 0, f"pipeline.passes must not be negative; got {self.passes}.")

    def regrouped(self, stages: Sequence[Stage], mlps: Mapping[Target, NarrowedMLP]) -> list[Stage]:
        early = {target for mlp in mlps.values() for target in mlp.coupling.producers}
        rest = filter(None, ([target for target in stage if target not in early] for stage in stages))
        return [list(mlps[stage[0]].coupling.targets) if stage[0] in mlps else stage for stage in rest]

    def fitted(self, context: PipelineContext, stage: Stage, models: SideBySide, later: list[str]) -> dict[Target, Fit]:
        if stage[-1] not in context.mlps:
            return super().fitted(context, stage, models, later)
        weights, (coupling, width) = context.weights, context.mlps[stage[-1]]
        sums, examples, activation = _watched(context, coupling, models, later, self.steps)
        chosen = self._narrowed(context, coupling.consumer, width, sums)
        kept, last = chosen["kept"].tolist(), chosen["last"]
        rows = _rows(coupling, kept, last.device)
        first = torch.cat([weights.original(target)[places] for target, places in rows.items()])
        if activation:
            bias = torch.cat([_bias(weights, target)[places] for target, places in rows.items()])
            rate = self.rate * (1 - width / coupling.units)
            with exact_products(weights.model.dtype):
                reconstruct(MLP(first, bias, activation, last), examples, chosen["output"], rate, self.passes)
        matrices = dict(zip(rows, first.split([len(places) for places in rows.values()]), strict=True))
        fits = {}
        for target in filter(weights.owns, stage):
            whole = last.new_zeros(target.rows, target.columns)
            if target in rows:
                whole.index_copy_(0, rows[target].flatten(), matrices[target].flatten(0, 1))
            else:
                whole.index_copy_(1, chosen["kept"], last)
            fits[target] = Fit(whole.sub_(weights.original(target)), kept=coupling.indices(target, kept))
        return fits

    def _narrowed(self, context: PipelineContext, consumer: Target, width: int, sums: DriftSums) -> dict[str, Tensor]:
        """The channels that are kept, their columns of the last matrix, and its output Hessian. Collective."""
        weights, found, totals = context.weights, {}, sums.totals()
        if weights.owns(consumer):
            (shift,) = self._shifts(context, consumer, totals[0], [totals.pop()], consumer.columns)
            weight = shift.add_(weights.original(consumer))
            hessians = context.hessians(consumer, totals.pop())
            kept = torch.tensor(removal_order(weight, hessians, keep=width).kept(width), device=weight.device)
            last = compensated(weight, hessians.input, kept)[:, kept]
            root = hessians.output.multiply(torch.eye(len(weight), device=weight.device))
            found = {"kept": kept, "last": last, "output": root @ root.T}
        shapes = {"last": (consumer.rows, width), "output": (consumer.rows, consumer.rows)}
        specs = {"kept": ((width,), torch.long)} | {name: (shape, torch.float32) for name, shape in shapes.items()}
        return weights.processes.broadcast(weights.owners[consumer.name], specs, found)


class _Examples:
    """A step takes a few places of every window, shifted by the window's number. So its tokens are unlike each other,
    and they are the same ones however the windows are dealt to processes."""

    def __init__(self, weights: Weights, seq_len: int, steps: int, inputs: int) -> None:
        self._weights, self._seq_len, self._inputs = weights, seq_len, inputs
        order = torch.randperm(seq_len, generator=torch.Generator(HOST).manual_seed(0), device=HOST)
        training = seq_len - max(1, seq_len // _HELD_BACK)
        self.steps = max(1, min(steps, training // _LEAST_PLACES))
        self._order = moved(order, weights.processes.device)
        self._bounds = [*(step * training // self.steps for step in range(self.steps + 1)), seq_len]
        self._batches: list[Tensor] = []

    def add(self, batch: Batch, inputs: Tensor, weights: Tensor, wanted: Tensor) -> None:
        """A row for each token."""
        weights = weights.to(inputs.dtype)
        joined = torch.cat([inputs, weights, (wanted * weights).to(inputs.dtype)], 1).unflatten(0, (-1, self._seq_len))
        pairs = zip(joined, batch.indices, strict=True)
        shuffled = [window.index_select(0, (self._order + number) % self._seq_len) for window, number in pairs]
        self._batches.append(self._weights.workspace.offload(torch.stack(shuffled)))

    def pieces(self, number: int) -> Iterator[Sequence[Tensor]]:
        places = slice(*self._bounds[number : number + 2])
        tokens = [batch[:, places].flatten(0, 1) for batch in self._batches]
        for piece in torch.cat(tokens).split(max(self._seq_len, 1024)) if tokens else ():
            yield moved(piece, self._order.device).float().tensor_split([self._inputs, self._inputs + 1], 1)

    def summed(self, tensor: Tensor) -> Tensor:
        return self._weights.processes.sum_to(None, tensor)


def _watched(
    context: PipelineContext, coupling: Features, models: SideBySide, later: list[str], steps: int
) -> tuple[DriftSums, _Examples, Activation | None]:
    """One pass, in which the MLP is still whole."""
    weights, consumer = context.weights, coupling.consumer
    gain, bias = weights.model.structure.writers.get(consumer.name), _bias(weights, consumer)
    sums = DriftSums(context, consumer, consumer.rows)
    examples, activations = _Examples(weights, context.seq_len, steps, consumer.rows), list[Activation | None]()
    for batch, dense, compressed in models.watch([target.name for target in coupling.targets], later, outputs=True):
        if batch.indices:
            assert compressed.inputs is not None and compressed.first_inputs is not None
            drift, token_weights = lacking(dense, compressed, gain, len(batch.ids))
            sums.add(compressed.inputs, drift, token_weights)
            wanted = as_rows(compressed.outputs[consumer.name]) - bias + drift
            examples.add(batch, compressed.first_inputs.flatten(0, -2), token_weights, wanted)
            activations = activations or [_activation(coupling, compressed)]
            del drift, wanted
    return sums, examples, weights.processes.gather(activations)[0][0]


def _activation(coupling: Features, seen: Seen) -> Activation | None:
    assert seen.inputs is not None
    rows, tokens = _rows(coupling, range(coupling.units), seen.inputs.device), slice(1, 65)  # without the sink
    parts = [as_rows(seen.outputs[target.name].flatten(0, -2)[tokens])[:, places] for target, places in rows.items()]
    return find_activation(torch.cat(parts, 1), as_rows(seen.inputs.flatten(0, -2)[tokens]))


def _rows(coupling: Features, channels: Sequence[int], device: torch.device) -> dict[Target, Tensor]:
    """Each producer's rows for these channels, as [parts, channels]."""
    return {
        target: torch.tensor([coupling.indices(target, [channel]) for channel in channels], device=device).T
        for target in coupling.producers
    }


def _bias(weights: Weights, target: Target) -> Tensor:
    bias, device = weights.source.get_submodule(target.name).bias, weights.processes.device
    return torch.zeros(target.rows, device=device) if bias is None else moved(bias.detach(), device).float()
