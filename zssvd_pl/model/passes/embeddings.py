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
    """Gives the embeddings or the head, or both if they are tied, the dense weight or the unpacked one.

    Both weights are kept, as the teacher's logits need the dense head. Unless they are `resident` they rest on the
    host: a lookup then brings only its rows, and the head is onloaded from its first use until `release`.
    """

    def __init__(self, target: Target, model: Any, resident: bool) -> None:
        self.value: Value | None = None
        self._modules = [model.get_submodule(name) for name in (target.name, target.tied) if name]
        self._original = self._current = self._modules[0].weight
        self._dense, self._resident, self._onloaded = False, resident, dict[int, Tensor]()
        self._is_head = bool(target.tied) or not target.lookup
        for module in () if resident else self._modules:
            module.weight = nn.Parameter(self._original.new_empty(0), requires_grad=False)
            if isinstance(module, nn.Embedding):
                module.padding_idx = None  # it is a row of the whole, and only matters to training
            module.register_forward_pre_hook(self._bring_rows if isinstance(module, nn.Embedding) else self._bring_head)

    @property
    def dense(self) -> bool:
        return self._dense

    @dense.setter
    def dense(self, dense: bool) -> None:
        self._dense = dense
        for module in self._modules if self._resident else ():
            module.weight = self._weight

    @property
    def onload_bytes(self) -> int:
        weights = {self._original, self._current} if self._is_head and not self._resident else ()
        return sum(weight.nbytes for weight in weights)

    def hold(self, value: Value | None, device: torch.device) -> None:
        self.value, self._current = value, self._original
        if value is not None:
            tensors = {name: moved(tensor, device) for name, tensor in value.fetch(value.tensors).items()}
            matrix = moved(value.layout.matrices(tensors, self._original.dtype)[0], self._original.device)
            self._current = nn.Parameter(matrix, requires_grad=False)
        self.dense = self._dense
        self.release()

    def follow(self, device: torch.device) -> None:
        for weight in (self._original, self._current) if self._resident else ():
            weight.data = moved(weight.data, device)
        if self.value is not None and self._resident:
            self.value.tensors = {name: moved(tensor, device) for name, tensor in self.value.tensors.items()}

    def release(self) -> None:
        self._onloaded.clear()
        for module in () if self._resident else self._modules:
            module.weight = nn.Parameter(module.weight.new_empty(0), requires_grad=False)

    @property
    def _weight(self) -> nn.Parameter:
        return self._original if self._dense else self._current

    def _bring_rows(self, module: nn.Module, args: tuple[Tensor]) -> Tensor:
        ids = args[0]
        rows = self._weight.index_select(0, ids.flatten().to(self._weight.device))
        module.weight = nn.Parameter(moved(rows, ids.device), requires_grad=False)
        return torch.arange(ids.numel(), device=ids.device).view(ids.shape)

    def _bring_head(self, module: nn.Module, args: tuple[Tensor]) -> None:
        if id(self._weight) not in self._onloaded:
            self._onloaded[id(self._weight)] = nn.Parameter(moved(self._weight, args[0].device), requires_grad=False)
        module.weight = self._onloaded[id(self._weight)]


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
