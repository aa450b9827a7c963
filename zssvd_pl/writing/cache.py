"""A decode cache whose memory is taken once, and which shows only what is filled.

A growing one copies itself at every token, and leaves gaps. transformers' static one needs a mask, and with that its
attention reads every place, and repeats grouped keys and values for each head.
"""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from transformers.cache_utils import DynamicLayer


class _Reserved(DynamicLayer):
    def __init__(self, layer: DynamicLayer, length: int) -> None:
        super().__init__()
        self.device, self.dtype, self.is_initialized = layer.keys.device, layer.keys.dtype, True
        self._rooms = [held.new_empty(*held.shape[:2], length, held.shape[3]) for held in (layer.keys, layer.values)]
        self._put(0, layer.keys, layer.values)

    def update(self, keys: Tensor, values: Tensor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        if self.keys.data_ptr() != self._rooms[0].data_ptr():  # the model has put its own in their place
            self._put(0, self.keys, self.values)
        return self._put(self.keys.shape[2], keys, values)

    def _put(self, start: int, *states: Tensor) -> tuple[Tensor, Tensor]:
        end = start + states[0].shape[2]
        for room, new in zip(self._rooms, states, strict=True):
            room[:, :, start:end] = new
        self.keys, self.values = (room[:, :, :end] for room in self._rooms)
        return self.keys, self.values


def reserve(caches: Iterable[Any], length: int) -> bool:
    """Give each plain layer of attention room for so many tokens. True if there is no layer of another kind."""
    reserved = []
    for layers in (getattr(cache, "layers", [None]) for cache in caches):
        for place, layer in enumerate(layers):
            reserved.append(type(layer) is DynamicLayer and getattr(layer.keys, "ndim", 0) == 4)
            if reserved[-1]:
                layers[place] = _Reserved(layer, length)
    return bool(reserved) and all(reserved)
