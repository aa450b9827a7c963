"""Products that read a quantized layer's tensors as the file has them: in C on a CPU, and in Triton on a GPU.

Both stand behind a custom operator for each layout, which torch.compile, CUDA graphs and autograd see. A plain call
skips it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .codec_packing_zssvd import encode_scales
from .kernel_cpu_zssvd import Library, installed_libraries, opened
from .kernel_zssvd import Kernel, Setting
from .layout_coded_zssvd import CodedLayout
from .layout_packed_zssvd import PackedLayout
from .layout_trellis_zssvd import TrellisLayout
from .layout_zssvd import Layout

Product = Callable[[Any, Tensor, Sequence[Tensor]], Tensor]

_SAMPLES = {
    layout.name: layout
    for layout in (PackedLayout.of_key([72, 256, 0, 3, 64, 1, 1]), TrellisLayout.of_key([96, 256, 0, 37, 64, 32]))
}


class _Fused(Kernel):
    layouts, priority = tuple(_SAMPLES), 20
    layout: CodedLayout

    def __init__(self, layout: CodedLayout, tensors: Mapping[str, Tensor], setting: Setting) -> None:
        super().__init__(layout, tensors, setting)
        self._names, self._key, self._operator = tuple(layout.shapes()), list(layout.key), f"{layout.name}_product"

    @classmethod
    def unsupported_reason(cls, layout: Any, setting: Setting) -> str:
        if setting.dtype == torch.float64:
            return "our kernels have no float64, so load the model in float32"
        return str(layout.unsupported_reason(setting.device.type))

    def ordered(self, tensors: Mapping[str, Tensor]) -> list[Tensor]:
        return [tensors[name] for name in self._names]

    def product(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        ordered = self.ordered(tensors)
        if _is_traced(x):
            return getattr(torch.ops.zssvd, self._operator)(x, ordered, self._key, False)
        return _product_on(x.device, self.layout.name, x.dtype, False)(self.layout, x, ordered)


class CPUKernel(_Fused):
    name, devices, rounds = "c", ("cpu",), True

    @classmethod
    def unsupported_reason(cls, layout: Layout, setting: Setting) -> str:
        if cpu_library() is None:
            return "our CPU kernels are not built, so install zssvd_pl on a machine with a C compiler"
        return super().unsupported_reason(layout, setting)

    @staticmethod
    def library() -> Library | None:
        return cpu_library()

    @classmethod
    def fuse(cls, model: torch.nn.Module) -> None:
        from .kernel_decoder_zssvd import fuse_blocks

        fuse_blocks(model)


class ExactCPUKernel(CPUKernel):
    """Unpacks the weights for any number of tokens. Not a trellis's, whose levels the C code has in only 16 bits."""

    name, layouts, priority, rounds = "c-exact", (PackedLayout.name,), 19, False

    def product(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        if _is_traced(x) or (library := cpu_library()) is None:
            return self.layout.apply(x, tensors)
        return library.product(self.layout, x, self.ordered(tensors), exact=True)


class TritonKernel(_Fused):
    name, devices = "triton", ("cuda",)

    @classmethod
    def unsupported_reason(cls, layout: Layout, setting: Setting) -> str:
        if (reason := super().unsupported_reason(layout, setting)) or triton_works(*setting[:2], layout.name):
            return reason
        return "our GPU kernels need a Triton that works on this device, so install the one that torch asks for"


def _is_traced(x: Tensor) -> bool:
    return torch.compiler.is_compiling() or x.requires_grad or type(x) is not Tensor or torch.jit.is_tracing()


@functools.cache
def cpu_library() -> Library | None:
    libraries, cpu = filter(None, map(opened, installed_libraries())), torch.device("cpu")
    return next(
        (library for library in libraries if all(gives_known_products(library.product, cpu, n) for n in _SAMPLES)), None
    )


@functools.cache
def triton_works(device: torch.device, dtype: torch.dtype, layout: str) -> bool:
    from .kernel_gpu_zssvd import FEW_TOKENS, product
    from .kernel_launch_zssvd import is_installed

    try:
        return is_installed() and gives_known_products(product, device, layout, dtype, (1, 1, 5, FEW_TOKENS + 1))
    except torch.OutOfMemoryError:
        raise
    except Exception:  # an old GPU, or no compiler for Triton's launcher: it has no common class for these
        return False


@functools.cache
def _product_on(device: torch.device, name: str, dtype: torch.dtype, backward: bool) -> Product:
    if device.type == "cpu" and (library := cpu_library()):
        return library.backward if backward else library.product
    if device.type == "cuda" and dtype != torch.float64 and triton_works(device, dtype, name):
        from .kernel_gpu_zssvd import product

        return functools.partial(product, backward=backward)
    return functools.partial(CodedLayout.by_torch, backward=backward)


def gives_known_products(
    product: Product,
    device: torch.device,
    name: str = PackedLayout.name,
    dtype: torch.dtype = torch.float32,
    tokens: Sequence[int] = (1, 40),
) -> bool:
    """A kernel is used only after it has agreed with plain torch on the machine at hand."""
    layout, seeded, tensors = _SAMPLES[name], torch.Generator("cpu").manual_seed(0), {}
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        grid = encode_scales(torch.tensor([0.5, 2.0], dtype=torch.float32, device="cpu"))[1]
        for key, (shape, stored) in layout.shapes().items():
            codes = torch.randint(
                2 ** min(14, 8 * stored.itemsize if stored else 8), shape, generator=seeded, device="cpu"
            )
            tensors[key] = grid if key.endswith("grid") else codes.to(stored)
        x = torch.randn(max(tokens), 256, generator=seeded, dtype=torch.float32, device="cpu").div_(64).to(dtype)
        right, there = x.float() @ layout.product(tensors).T, [tensor.to(device) for tensor in tensors.values()]
        errors = (product(layout, x[:count].to(device), there).cpu() - right[:count] for count in tokens)
        return all(error.norm() < 0.02 * right[: len(error)].norm() for error in errors)


def _define_operator(kind: type[CodedLayout]) -> None:
    name, layout_of = f"{kind.name}_product", functools.cache(kind.of_key)

    def compute(x: Tensor, tensors: list[Tensor], key: list[int], backward: bool) -> Tensor:
        layout = layout_of(tuple(key))
        with torch.autocast(x.device.type, enabled=False):
            return _product_on(x.device, kind.name, x.dtype, backward)(layout, x, tensors).contiguous()

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.tensors, ctx.key, ctx.is_backward = inputs[1:]

    def gradient(ctx: Any, outer: Tensor) -> tuple[Any, ...]:
        found = getattr(torch.ops.zssvd, name)(outer, ctx.tensors, ctx.key, not ctx.is_backward)
        return found, [None] * len(ctx.tensors), None, None

    if not hasattr(torch.ops.zssvd, name):  # every loaded model folder brings a copy of this file
        qualified = f"zssvd::{name}"
        torch.library.define(qualified, "(Tensor x, Tensor[] tensors, int[] key, bool backward) -> Tensor")
        torch.library.impl(qualified, "default", compute)
        torch.library.register_fake(qualified, lambda x, _, key, backward: x.new_empty(*x.shape[:-1], key[backward]))
        torch.library.register_autograd(qualified, gradient, setup_context=remember)


for _sample in _SAMPLES.values():
    _define_operator(type(_sample))
