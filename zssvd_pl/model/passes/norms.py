"""RMS norms by torch's own operation. As transformers writes them out, they move six times the bytes on a GPU."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import rms_norm

from zssvd_pl.runtime.devices import HOST


def fuse_norms(model: nn.Module) -> None:
    """Only those that are shown to compute the same, so not Gemma's or a gated one."""
    agreeing: dict[object, bool] = {}
    for module in model.modules():
        epsilon, parts = getattr(module, "variance_epsilon", None), dict(module.named_parameters())
        if isinstance(epsilon, float) and list(parts) == ["weight"] and "forward" not in vars(module):
            key = type(module), parts["weight"].shape, repr(sorted(_settings(module).items()))
            if key not in agreeing:
                agreeing[key] = _agrees(module, parts["weight"].shape, epsilon)
            if agreeing[key]:
                module.forward = partial(_forward, module, module.forward, epsilon)


def _settings(module: nn.Module) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if not name.startswith("_")}


def _normed(x: Tensor, weight: Tensor, epsilon: float) -> Tensor:
    return weight * rms_norm(x, x.shape[-1:], None, epsilon)


def _forward(module: Any, stock: Callable[..., Tensor], epsilon: float, *args: Any, **kwargs: Any) -> Tensor:
    plain = len(args) == 1 and not kwargs and not args[0].is_cpu and not torch.is_autocast_enabled(args[0].device.type)
    if plain and args[0].dtype == module.weight.dtype:
        return _normed(args[0], module.weight, epsilon)
    return stock(*args, **kwargs)


@torch.no_grad()
def _agrees(module: nn.Module, shape: torch.Size, epsilon: float) -> bool:
    """On inputs that are off centre, and on some that are so small that the epsilon counts."""
    seeded = torch.Generator(HOST).manual_seed(0)
    weight, *rows = torch.rand(3, *shape, generator=seeded, dtype=torch.float32, device=HOST)
    x = torch.stack([rows[0], rows[1] * epsilon**0.5])[None]
    try:
        with HOST:
            found = functional_call(module, {"weight": weight}, x)
        return found.shape == x.shape and torch.allclose(found, _normed(x, weight, epsilon), rtol=1e-4, atol=0)
    except Exception:  # a norm of another kind can raise anything
        return False
