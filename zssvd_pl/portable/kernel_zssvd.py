"""Kernels: the ways to compute a layer's product. One is chosen for each layer when it is loaded or moved."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from .layout_zssvd import Layout, Tensors


class Setting(NamedTuple):
    """Where a layer computes.

    Attributes:
        dtype: The model's.
        shared: Something else reads the layer's tensors: a tied embedding, or the hooks of a device map.
        widen: The user would rather have speed than memory.
        exact: The user would rather have products that are as exact as the dtype than speed.
    """

    device: torch.device
    dtype: torch.dtype
    shared: bool = False
    widen: bool = False
    exact: bool = False


class Kernel(nn.Module):
    """This one is the layout's own product in plain torch, which serves everything. A subclass with a `name` is known
    from the moment it is defined, and of those that serve a layer the one with the highest `priority` is chosen.

    Attributes:
        layouts: The names of the layouts that it knows.
        devices: The types of device that it is for; none is all.
        max_tokens: More at once go to the layout's own product.
        rounds: Its products can be less exact than the model's dtype.
        replaces: The tensors that it holds in an order of its own, so that the layer need not hold them too.
    """

    name: ClassVar[str] = "torch"
    known: ClassVar[dict[str, type["Kernel"]]] = {}
    layouts: ClassVar[tuple[str, ...]] = ()
    devices: ClassVar[tuple[str, ...]] = ()
    priority: ClassVar[int] = 0
    max_tokens: ClassVar[int | None] = None
    rounds: ClassVar[bool] = False
    replaces: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Kernel.known[cls.name] = cls

    def __init__(self, layout: Layout, tensors: Mapping[str, Tensor], setting: Setting) -> None:
        super().__init__()
        self.layout = layout

    @classmethod
    def unsupported_reason(cls, layout: Layout, setting: Setting) -> str:
        """Why it cannot serve, and what the user can do about that. Empty if it can."""
        return ""

    @classmethod
    def fuse(cls, model: nn.Module) -> None:
        """Once all layers have their kernels, it may take over larger parts of the model."""

    def product(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        return self.layout.apply(x, tensors)

    def restored(self) -> Tensors:
        """The tensors that it `replaces`, as the file has them."""
        return {}


def choose_kernel(layout: Layout, setting: Setting) -> tuple[type[Kernel], str]:
    """The best that serves, and if the layer is slow for want of one, why."""
    kinds = [kind for kind in Kernel.known.values() if layout.scheme.layout in kind.layouts]
    kinds = [kind for kind in kinds if not kind.devices or setting.device.type in kind.devices]
    kinds = [kind for kind in kinds if not (setting.exact and kind.rounds)]
    reasons = []
    for kind in sorted(kinds, key=lambda kind: -kind.priority):
        if not (reason := kind.unsupported_reason(layout, setting)):
            return kind, ""
        reasons.append(reason)
    return Kernel, "" if setting.exact else layout.without_kernel and ("; ".join(reasons) or layout.without_kernel)
