"""Products that read a packed layer's tensors as the file has them: in C on a CPU, and in Triton on a GPU.

Both stand behind one custom operator, which torch.compile, CUDA graphs and autograd see. A plain call skips it.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .cpu_zssvd import Library, installed_libraries, opened
from .kernels_zssvd import Kernel, Setting
from .layouts_zssvd import Layout
from .packed_zssvd import PackedLayout
from .packing_zssvd import encode_scales, rotate
from .repacked_zssvd import RepackedKernel

Product = Callable[[PackedLayout, Tensor, Sequence[Tensor]], Tensor]

_OPERATOR = "zssvd::packed_product"
_WIDEST_ROTATION = 128  # in Triton, where the rotation is a matrix in a program's own memory


class _Fused(Kernel):
    layouts, priority = (PackedLayout.name,), 20
    layout: PackedLayout

    def __init__(self, layout: PackedLayout, parts: Mapping[str, Tensor], setting: Setting) -> None:
        super().__init__(layout, parts, setting)
        self._names, self._key = tuple(layout.shapes()), list(layout.key)

    @classmethod
    def objection(cls, layout: Layout, setting: Setting) -> str:
        if layout.form["group"] % 32 or layout.form["group"] > 2**16:
            return (
                "our kernels take groups that are multiples of 32, so compress with such a --model.storage.group_size"
            )
        return "our kernels have no float64, so load the model in float32" if setting.dtype == torch.float64 else ""

    def tensors(self, parts: Mapping[str, Tensor]) -> list[Tensor]:
        return [parts[name] for name in self._names]

    def product(self, x: Tensor, parts: Mapping[str, Tensor]) -> Tensor:
        tensors = self.tensors(parts)
        if torch.compiler.is_compiling() or x.requires_grad or type(x) is not Tensor or torch.jit.is_tracing():
            return torch.ops.zssvd.packed_product(x, tensors, self._key, False)
        return _product_on(x.device)(self.layout, x, tensors)


class CPUKernel(_Fused):
    name, devices = "c", ("cpu",)

    @classmethod
    def objection(cls, layout: Layout, setting: Setting) -> str:
        if cpu_library() is None:
            return "our CPU kernels are not built, so install zssvd_pl on a machine with a C compiler"
        return super().objection(layout, setting)


class TritonKernel(_Fused):
    name, devices = "triton", ("cuda",)

    @classmethod
    def objection(cls, layout: Layout, setting: Setting) -> str:
        if layout.bits == 4 and not RepackedKernel.objection(layout, setting):
            return "torch's own kernel is made for this width"
        if layout.form.get("rotated") and layout.form["group"] > _WIDEST_ROTATION:
            return f"our GPU kernels rotate at most {_WIDEST_ROTATION} columns, so compress with a smaller group_size"
        if _triton_product(setting.device) is None:
            return "our GPU kernels need a Triton that works on this device, so install the one that torch asks for"
        return super().objection(layout, setting)


@functools.cache
def cpu_library() -> Library | None:
    libraries = filter(None, map(opened, installed_libraries()))
    return next((own for own in libraries if gives_known_products(own.product, torch.device("cpu"))), None)


@functools.cache
def _triton_product(device: torch.device) -> Product | None:
    from .triton_zssvd import is_installed, product

    try:
        return product if is_installed() and gives_known_products(product, device) else None
    except torch.OutOfMemoryError:
        raise
    except Exception:  # an old GPU, or no compiler for Triton's launcher: it has no common class for these
        return None


@functools.cache
def _product_on(device: torch.device) -> Product:
    library = cpu_library() if device.type == "cpu" else None
    found = library.product if library else _triton_product(device) if device.type == "cuda" else None
    return found or (lambda layout, x, tensors: layout.apply(x, layout.checked(tensors, x.device.type)))


def gives_known_products(product: Product, device: torch.device) -> bool:
    """A kernel is used only after it has agreed with plain torch on the machine at hand."""
    layout, seeded, parts = PackedLayout.of_key([72, 256, 0, 3, 64, 1, 1]), torch.Generator("cpu").manual_seed(0), {}
    with torch.no_grad(), torch.autocast(device.type, enabled=False):
        for name, (shape, _) in layout.shapes().items():
            grid = encode_scales(torch.tensor([0.5, 2.0], dtype=torch.float32, device="cpu"))[1]
            own = torch.randint(256, shape, generator=seeded, dtype=torch.uint8, device="cpu")
            parts[name] = grid if name.endswith("grid") else own
        x, tensors = torch.randn(40, 256, generator=seeded, dtype=torch.float32, device="cpu"), list(parts.values())
        right, there = x @ layout.product(parts).T, [tensor.to(device) for tensor in tensors]
        errors = (product(layout, x[:count].to(device), there).cpu() - right[:count] for count in (1, 40))
        return all(error.norm() < 0.02 * right[: len(error)].norm() for error in errors)


def _operator(x: Tensor, tensors: list[Tensor], key: list[int], backward: bool) -> Tensor:
    layout = _layout_of(*key)
    with torch.autocast(x.device.type, enabled=False):
        if not backward:
            return _product_on(x.device)(layout, x, tensors).contiguous()
        parts = layout.checked(tensors, x.device.type)
        if not (x.is_cpu and (library := cpu_library())):
            return layout.transposed_product(x, parts).contiguous()
        gradient, scales = library.backward(layout, x, tensors).float(), layout.column_scales(parts, "weight")
        gradient = rotate(gradient, layout.group) if layout.is_rotated("weight") else gradient
        return (gradient if scales is None else gradient * scales).to(x.dtype).view(*x.shape[:-1], layout.columns)


@functools.cache
def _layout_of(*key: int) -> PackedLayout:
    return PackedLayout.of_key(key)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.tensors, ctx.key, ctx.is_backward = inputs[1:]


def _gradient(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    found = torch.ops.zssvd.packed_product(gradient, ctx.tensors, ctx.key, not ctx.is_backward)
    return found, [None] * len(ctx.tensors), None, None


if not hasattr(torch.ops.zssvd, "packed_product"):  # every loaded model folder brings a copy of this file
    torch.library.define(_OPERATOR, "(Tensor x, Tensor[] tensors, int[] key, bool backward) -> Tensor")
    torch.library.impl(_OPERATOR, "default", _operator)
    torch.library.register_fake(_OPERATOR, lambda x, _, key, backward: x.new_empty(*x.shape[:-1], key[backward]))
    torch.library.register_autograd(_OPERATOR, _gradient, setup_context=_remember)
