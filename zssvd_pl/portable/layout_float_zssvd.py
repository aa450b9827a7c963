"""The layouts of NVFP4 and FP8. Their largest scales are powers of two, so fused layers can share one without loss."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .codec_floats_zssvd import BLOCK, FP4, FP8, as_fp4_blocks, as_fp8_tokens
from .layout_rows_zssvd import RowLayout, ScaledScheme, as_floats
from .layout_zssvd import Rounding, Shapes

_FLOAT32 = ((4,), torch.uint8)


@dataclass(frozen=True, kw_only=True)
class FloatScheme(ScaledScheme):
    """With `rounds_inputs` the activations get the same kind of number as the weights."""

    rounds_inputs: bool = False


class FloatLayout(RowLayout):
    scheme_type = FloatScheme
    scheme: FloatScheme
    without_kernel = "only vLLM has kernels for them, so serve the folder `vllm` of the same run"


class FP4Layout(FloatLayout):
    """A weight is its code's number times its block's FP8 scale, over the matrix's global scale."""

    name = "fp4"

    def coded_shapes(self) -> Shapes:
        shapes: Shapes = {"weight": ((self.rows, self.columns // 2), torch.uint8), "weight_global": _FLOAT32}
        shapes["weight_scale"] = ((self.rows, self.columns // BLOCK), torch.uint8)
        return shapes | ({"input_global": _FLOAT32} if self.scheme.rounds_inputs else {})

    def coded_rows(self, tensors: Mapping[str, Tensor], rows: Tensor | slice) -> Tensor:
        pairs = tensors["weight"][rows]
        levels = FP4.decode(torch.stack([pairs & 15, pairs >> 4], -1)).view(len(pairs), -1, BLOCK)
        scales = FP8.decode(tensors["weight_scale"][rows]) / as_floats(tensors["weight_global"])
        return levels.mul_(scales[..., None]).flatten(1)

    def input_rounding(self, tensors: Mapping[str, Tensor]) -> Rounding | None:
        scale = as_floats(tensors["input_global"]) if "input_global" in tensors else None
        return partial(_rounded, partial(as_fp4_blocks, global_scale=scale)) if self.scheme.rounds_inputs else None


class FP8Layout(FloatLayout):
    """A weight is its code's number times its row's scale."""

    name = "fp8"

    def coded_shapes(self) -> Shapes:
        return {"weight": ((self.rows * self.columns,), torch.uint8), "weight_scale": ((self.rows, 1), None)}

    def coded_rows(self, tensors: Mapping[str, Tensor], rows: Tensor | slice) -> Tensor:
        return FP8.decode(tensors["weight"].view(self.rows, -1)[rows]).mul_(tensors["weight_scale"].detach()[rows])

    def input_rounding(self, tensors: Mapping[str, Tensor]) -> Rounding | None:
        return partial(_rounded, as_fp8_tokens) if self.scheme.rounds_inputs else None


def _rounded(rounding: Rounding, x: Tensor) -> Tensor:
    """A gradient passes straight through."""
    values = rounding(x.detach()).to(x.dtype) if x.numel() else x
    return values + (x - x.detach()) if x.requires_grad else values
