"""A matrix that writes to a sliced residual stream, and takes that stream from one basis to the next (SliceGPT)."""

from collections.abc import Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from .layout_pruned_zssvd import PrunedLayout, PrunedScheme
from .layout_zssvd import Addition, Shapes

_STREAM: ContextVar[Tensor] = ContextVar("stream")  # as it entered the last norm


@dataclass(frozen=True, kw_only=True)
class SlicedScheme(PrunedScheme):
    """The stream enters its block's `norm` in so many `entering` channels, and leaves in the rows that are kept."""

    norm: str
    entering: int

    @property
    def is_matrix(self) -> bool:
        return False


class SlicedLayout(PrunedLayout):
    """The block adds the old stream to the layer's output, so the layer takes that away and adds `shortcut` of it."""

    name, scheme_type = "sliced", SlicedScheme
    given = ("weight", "kept", "read", "shortcut")
    scheme: SlicedScheme

    def shapes(self) -> Shapes:
        entering = self.scheme.entering
        return super().shapes() | {"read": ((entering,), torch.int32), "shortcut": ((self.width, entering), None)}

    def addition(self, tensors: Mapping[str, Tensor]) -> Addition:
        def add(y: Tensor) -> Tensor:
            stream = _STREAM.get().to(y.dtype)
            passed = linear(stream.index_select(-1, tensors["read"]), tensors["shortcut"].to(y.dtype))
            return (y + passed if self.is_whole else y.index_add(-1, tensors["kept"], passed.to(y.dtype))) - stream

        return add

    def attach(self, model: Any, name: str) -> None:
        norm = model.get_submodule(f"{name.rsplit('.', 2)[0]}.{self.scheme.norm}")
        if _remember not in norm._forward_pre_hooks.values():  # noqa: SLF001
            norm.register_forward_pre_hook(_remember)


def _remember(_: nn.Module, args: tuple[Tensor]) -> None:
    _STREAM.set(args[0])
