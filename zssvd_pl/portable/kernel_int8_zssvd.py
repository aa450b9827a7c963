"""torch's product with 8-bit rows."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .codec_factors_zssvd import FEW_TOKENS, int8_linear
from .kernel_zssvd import Kernel, Setting
from .layout_factored_zssvd import WithInt8
from .layout_zssvd import Layout


class Int8Kernel(Kernel):
    name, layouts, priority, max_tokens = "int8", ("dense", "factored", "pivoted", "remapped"), 10, FEW_TOKENS
    rounds = True  # the scales, to bfloat16
    layout: WithInt8

    @classmethod
    def unsupported_reason(cls, layout: Layout, setting: Setting) -> str:
        if not layout.without_kernel:
            return "the layer has no 8-bit rows"
        if setting.dtype != torch.bfloat16:
            return "torch's int8 kernel takes bfloat16, so load the model with dtype=torch.bfloat16"
        return "" if setting.device.type == "cpu" else "torch's int8 kernel is fast only on a CPU"

    def product(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        plain = x.dtype != torch.bfloat16 or torch.is_grad_enabled() or torch.compiler.is_compiling() or not x.numel()
        return self.layout.apply(x, tensors, int8_linear if plain else _product)


def _product(x: Tensor, values: Tensor, scale: Tensor) -> Tensor:
    aligned = x.shape[-1] % 16 == values.data_ptr() % 16 == 0  # it loads whole, aligned vectors
    if not (aligned and len(scale) and x.shape[-1]):
        return int8_linear(x, values, scale)
    flat = x.reshape(-1, x.shape[-1]).clone(memory_format=torch.contiguous_format)
    y = torch._weight_int8pack_mm(flat, values.view(len(scale), -1), scale.to(x.dtype))  # noqa: SLF001
    return y.view(*x.shape[:-1], -1)
