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
from .kernel_repacked_zssvd import RepackedKernel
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
        return _product_on(x.device, self.layout.name)(self.layout, x, ordered)


class CPUKernel(_Fused):
    name, devices, rounds = "c", ("cpu",), True

    @classmethod
    def unsupported_reason(cls, layout: Layout, setting: Setting) -> str:
        if cpu_library() is None:
            return "our CPU kernels are not built, so install zssvd_pl on a machine with a C compiler"
        return super().unsupported_reason(layout, setting)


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
        four = layout.name in RepackedKernel.layouts and layout.bits == 4
        if four and not setting.exact and not RepackedKernel.unsupported_reason(layout, setting):
            return "torch's own kernel is made for this width"
        if _triton_product(setting.device, layout.name) is None:
            return "our GPU kernels need a Triton that works on this device, so install the one that torch asks for"
        return super().unsupported_reason(layout, setting)


def _is_traced(x: Tensor) -> bool:
    return torch.compiler.is_compiling() or x.requires_grad or type(x) is not Tensor or torch.jit.is_tracing()


@functools.cache
def cpu_library() -> Library | None:
    libraries, cpu = filter(None, map(opened, installed_libraries())), torch.device("cpu")
    return next(
        (library for library in libraries if all(gives_known_products(library.product, cpu, n) for n in _SAMPLES)), None
    )


@functools.cache
def _triton_product(device: torch.device, layout: str) -> Product | None:
    from .kernel_triton_trellis_zssvd import trellis_product
    from .kernel_triton_zssvd import is_installed, product

    products: dict[str, Product] = {PackedLayout.name: product, TrellisLayout.name: trellis_product}
    try:
        return products[layout] if is_installed() and gives_known_products(products[layout], device, layout) else None
    except torch.OutOfMemoryError:
        raise
    except Exception:  # an old GPU, or no compiler for Triton's launcher: it has no common class for these
        return None


@functools.cache
def _product_on(device: torch.device, name: str) -> Product:
    library = cpu_library() if device.type == "cpu" else None
    found = library.product if library else _triton_product(device, name) if device.type == "cuda" else None
    return found or (lambda layout, x, tensors: layout.apply(x, layout.checked(tensors, x.device.type)))


def gives_known_products(product: Product, device: torch.device, name: str = PackedLayout.name) -> bool:
    """A kernel is used only after it has agreed with plain torch on the machine at hand."""
    layout, seeded, tensors = _SAMPLES[name], torch.Generator("cpu").manual_seed(0), {}
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        grid = encode_scales(torch.tensor([0.5, 2.0], dtype=torch.float32, device="cpu"))[1]
        for key, (shape, dtype) in layout.shapes().items():
            codes = torch.randint(
                2 ** min(14, 8 * dtype.itemsize if dtype else 8), shape, generator=seeded, device="cpu"
            )
            tensors[key] = grid if key.endswith("grid") else codes.to(dtype)
        x, ordered = torch.randn(40, 256, generator=seeded, dtype=torch.float32, device="cpu"), list(tensors.values())
        right, there = x @ layout.product(tensors).T, [tensor.to(device) for tensor in ordered]
        errors = (product(layout, x[:count].to(device), there).cpu() - right[:count] for count in (1, 40))
        return all(error.norm() < 0.02 * right[: len(error)].norm() for error in errors)


def _define_operator(kind: type[CodedLayout]) -> None:
    name, layout_of = f"{kind.name}_product", functools.cache(kind.of_key)

    def compute(x: Tensor, tensors: list[Tensor], key: list[int], backward: bool) -> Tensor:
        layout = layout_of(tuple(key))
        with torch.autocast(x.device.type, enabled=False):
            if not backward:
                return _product_on(x.device, kind.name)(layout, x, tensors).contiguous()
            if x.is_cpu and (library := cpu_library()):
                return library.backward(layout, x, tensors).contiguous()
            return layout.transposed_product(x, layout.checked(tensors, x.device.type)).contiguous()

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
