"""The embeddings and the head as targets: what stands for them during a run, and what their errors cost."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from zssvd_pl.model.passes.layers import Value
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.runtime.devices import moved


class WorkingEmbedding:
    """Gives the embeddings' modules the dense weight or the unpacked one. Both stay on the device, as the teacher's
    logits need the dense head."""

    def __init__(self, target: Target, model: Any) -> None:
        self.value: Value | None = None
        self._modules = [model.get_submodule(name) for name in (target.name, target.tied) if name]
        self._original = self._current = self._modules[0].weight
        self._dense = False

    @property
    def dense(self) -> bool:
        return self._dense

    @dense.setter
    def dense(self, dense: bool) -> None:
        self._dense = dense
        for module in self._modules:
            module.weight = self._original if dense else self._current

    def hold(self, value: Value | None, device: torch.device) -> None:
        self.value, self._current = value, self._original
        if value is not None:
            tensors = {name: moved(tensor, device) for name, tensor in value.fetch(value.tensors).items()}
            self._current = nn.Parameter(value.layout.matrices(tensors, self._original.dtype)[0], requires_grad=False)
        self.dense = self._dense

    def follow(self, device: torch.device) -> None:
        for weight in (self._original, self._current):
            weight.data = moved(weight.data, device)
        if self.value is not None:
            self.value.tensors = {name: moved(tensor, device) for name, tensor in self.value.tensors.items()}


@contextmanager
def all_dense(holders: Sequence[Any]) -> Iterator[None]:
    """Have layers and embeddings compute with their dense weights for a while."""
    before = [holder.dense for holder in holders]
    try:
        for holder in holders:
            holder.dense = True
        yield
    finally:
        for holder, dense in zip(holders, before, strict=True):
            holder.dense = dense


@contextmanager
def lookup_gradients(embedding: Any, observe: Any) -> Iterator[None]:
    """Show `observe` the loss's gradient at the rows that are looked up, before any factor that the model applies."""

    def watch(_: nn.Module, arguments: tuple[Tensor], output: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            factor = output.float().norm() / embedding.weight[arguments[0]].float().norm().clamp_min(1e-30)
            output.requires_grad_().register_hook(lambda gradient: observe(gradient.float() * factor))
        return output.clone()  # the model may change it in place

    with embedding.register_forward_hook(watch):
        yield
