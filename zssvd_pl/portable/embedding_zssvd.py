"""Quantized embeddings, and the way back to plain ones for those who change or train them."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from .experts_zssvd import mixed_class, stock_view
from .layout_zssvd import Layout
from .linear_zssvd import Holder


class QuantizedLookup(Holder):
    """Stands before an embedding's own class, and runs that on a table of just the rows that are asked for."""

    @staticmethod
    def take_over(embedding: Any, layout: Layout) -> None:
        like = embedding.weight
        embedding.__class__ = mixed_class(QuantizedLookup, embedding.__class__)
        embedding.hold(layout, layout.empty(like), like.dtype)

    def register_parameter(self, name: str, param: Any) -> None:
        """Marked, or transformers would fill those that wait on the disk with random numbers."""
        if name in getattr(self, "tensor_names", ()):
            param._is_hf_initialized = True  # noqa: SLF001
        super().register_parameter(name, param)

    def forward(self, ids: Tensor, *args: Any, **kwargs: Any) -> Any:
        rows = self.layout.lookup(self.stored(), ids.flatten()).to(self.model_dtype)
        if type(self).__bases__[1] is nn.Embedding:
            return rows.view(*ids.shape, self.layout.columns)
        view = stock_view(self, _parameters=self._parameters | {"weight": rows}, padding_idx=None)
        return type(view).forward(view, torch.arange(ids.numel(), device=ids.device).view(ids.shape), *args, **kwargs)

    def unpacked(self) -> nn.Module:
        others = {name: weight for name, weight in self._parameters.items() if name not in self.tensor_names}
        plain = copy.deepcopy(stock_view(self, _parameters=others))
        for name in ("layout", "tensor_names", "model_dtype"):
            delattr(plain, name)
        plain.weight = self.dense_weight()
        return plain
