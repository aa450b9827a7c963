"""The model that a run computes with: where its targets are, and who observes them."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard, share_comm_ctx
from torch.utils.checkpoint import checkpoint

from zssvd_pl.algorithm.linalg import fastest_float32
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.model.passes.embeddings import WorkingEmbedding
from zssvd_pl.model.passes.layers import GradientObserver, InputObserver, WorkingLinear
from zssvd_pl.model.passes.norms import fuse_norms
from zssvd_pl.model.source.dense import shallow_copy
from zssvd_pl.model.structure.targets import Structure
from zssvd_pl.portable.experts_zssvd import slice_experts

_WIDE = 256  # a narrower model gains nothing from choosing its products
NON_FINITE_FIX = "In float16, try --trainer.precision bf16-true; after a correction, lower its rate."
Precision = Callable[[], AbstractContextManager[Any]]


class _AtHead(Exception):
    """Ends a pass before the head, with its input."""


@dataclass
class Observers:
    """By the layer's name. The gradients that they see are `gradient_scale` times too large."""

    inputs: Mapping[str, InputObserver] = field(default_factory=dict)
    gradients: Mapping[str, GradientObserver] = field(default_factory=dict)


class WorkingModel(nn.Module):
    """A frozen view of the source model, always in evaluation mode, whose targets are `WorkingLinear` layers.

    Args:
        resident: The targets follow the model to its device. Otherwise they and the embeddings rest on the host.
    """

    def __init__(
        self,
        source: Any,
        structure: Structure,
        dtype: torch.dtype,
        precision: Precision = contextlib.nullcontext,
        activation_checkpointing: bool = False,
        resident: bool = True,
    ) -> None:
        super().__init__()
        self.structure, self.dtype, self.precision, self.resident = structure, dtype, precision, resident
        self.model = shallow_copy(source).requires_grad_(False).eval()
        self.layers: dict[str, WorkingLinear] = {}
        self.layers_in: dict[str, list[WorkingLinear]] = {block: [] for block in structure.blocks}
        self.gradient_scale, self.sharded = 1.0, False
        for target in (target for target in structure.targets if target.block):
            if target.slice:
                slice_experts(self.model, target.name, *target.slice)
            layer = self.layers[target.name] = WorkingLinear(target, self.model.get_submodule(target.name), resident)
            self.layers_in[target.block].append(layer)
            self.model.set_submodule(target.name, layer)
        # Targets are converted as they are used, and weights that the architecture keeps wider stay so.
        targets, narrow = {id(layer.weight) for layer in self.layers.values()}, source.dtype
        for weight in self.model.parameters():
            if id(weight) not in targets and weight.dtype == narrow:
                weight.data = weight.data.to(dtype)
        outside = structure.embeddings if not resident else [t for t in structure.targets if not t.block]
        self.embeddings = {target.name: WorkingEmbedding(target, self.model, resident) for target in outside}
        self.holders: dict[str, WorkingLinear | WorkingEmbedding] = {**self.layers, **self.embeddings}
        fuse_norms(self.model)
        if activation_checkpointing:
            for block in map(self.model.get_submodule, structure.blocks):
                block.forward = partial(_checkpointed, block.forward)

    @property
    def device(self) -> torch.device:
        return torch.device(self.model.get_output_embeddings().weight.device)

    @property
    def head_bytes(self) -> int:
        """What using the head adds on the device."""
        return sum(embedding.onload_bytes for embedding in self.embeddings.values())

    def train(self, mode: bool = True) -> Self:
        return super().train(False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `.to()` calls. Shards belong to their device, so a sharded model stays where it is."""
        if not self.sharded:
            super()._apply(fn, recurse)
            device = self.device
            for holder in self.holders.values():
                holder.follow(device)
        return self

    def shard(self, mesh: DeviceMesh, device: torch.device) -> None:
        """Spread the blocks over the devices, one block at a time. The embeddings and the head stay whole."""
        for name in self.structure.blocks:
            block = self.model.get_submodule(name)
            block.forward = partial(self._onloaded_forward, name, block.forward)
            empty = {weight for weight in block.parameters() if not weight.numel()}
            fully_shard(block, mesh=mesh, reshard_after_forward=True, ignored_params=empty)
        share_comm_ctx([self.model.get_submodule(name) for name in self.structure.blocks])  # one set of streams
        for layer in self.layers.values():
            layer.sharded = True
        inside = {part for name in self.structure.blocks for part in self.model.get_submodule(name).modules()}
        for module in set(self.model.modules()) - inside:
            module._apply(lambda tensor: tensor.to(device), recurse=False)  # noqa: SLF001
        self.sharded = True

    @contextmanager
    def onloaded(self, blocks: Sequence[str]) -> Iterator[None]:
        """Have these blocks' matrices ready on the device. Collective in a sharded run."""
        device = self.device
        with contextlib.ExitStack() as stack:
            if device.type == "cpu" and self.model.get_output_embeddings().in_features >= _WIDE:
                stack.enter_context(fastest_float32())
            for embedding in self.embeddings.values():
                stack.callback(embedding.release)
            for layer in (layer for block in blocks for layer in self.layers_in[block]):
                stack.enter_context(layer.onloaded(self.dtype, device))
            yield

    def _onloaded_forward(self, block: str, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Fetching a whole block at once keeps the processes in step, whichever of its layers each of them calls."""
        with self.onloaded([block]):
            return forward(*args, **kwargs)

    @contextmanager
    def observing(self, observers: Observers) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for hook, named in (("on_input", observers.inputs), ("on_gradient", observers.gradients)):
                for name, observer in named.items():
                    setattr(self.layers[name], hook, observer)
                    stack.callback(setattr, self.layers[name], hook, None)
            yield

    def head_given(self, select: Callable[[Tensor], Tensor]) -> AbstractContextManager[Any]:
        """Have the head see only a part of its input. That is copied: for a strided view, torch may copy the head once
        for each sequence."""
        head = self.model.get_output_embeddings()
        return head.register_forward_pre_hook(
            lambda _, given: select(given[0]).clone(memory_format=torch.contiguous_format)
        )

    def hidden(self, ids: Tensor) -> Tensor:
        """The head's input [windows, tokens, width]."""

        def capture(_: nn.Module, given: tuple[Tensor]) -> None:
            raise _AtHead(given[0])

        try:
            with self.model.get_output_embeddings().register_forward_pre_hook(capture, prepend=True), self.precision():
                self.model(input_ids=ids, use_cache=False)
        except _AtHead as reached:
            hidden: Tensor = reached.with_traceback(None).args[0]
            return hidden
        raise AssertionError("The model did not call its head.")

    @property
    def computes_in_float16(self) -> bool:
        with self.precision():
            kind = self.device.type
            return (torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else self.dtype) == torch.float16

    def explain_non_finite(self, ids: Tensor) -> ZSSVDError:
        """Run `ids` again to find the first layer whose input is not finite. Collective in a sharded run."""
        broken: list[str] = []

        def check(name: str, x: Tensor, _: Tensor) -> None:
            broken.extend([] if x.isfinite().all() else [name])

        with torch.no_grad(), self.observing(Observers({name: partial(check, name) for name in self.layers})):
            self.hidden(ids)
        where = f"the input of {broken[0]}" if broken else "the model's output"
        return ZSSVDError(f"The loss is not finite: NaN or infinity first appears in {where}. {NON_FINITE_FIX}")


def _checkpointed(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    if not torch.is_grad_enabled():
        return forward(*args, **kwargs)
    return checkpoint(forward, *args, use_reentrant=False, **kwargs)
