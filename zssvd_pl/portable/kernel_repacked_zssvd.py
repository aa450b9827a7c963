"""A packed layer with its codes in the order of the device's 4-bit kernel, which then computes every width.

A code's upper four bits are one product, and any lower ones a second, so nothing is rounded again. Fewer than four bits
are held as narrow as in the file and widened for each call, unless they are to `widen` once and for all.
"""

from collections.abc import Iterator, Mapping
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .codec_packing_zssvd import hadamard, pack, unpack
from .kernel_int4_zssvd import BLOCK, GROUPS, MIDDLE, Int4Kernel, int4_kernel
from .kernel_piecewise_zssvd import PIECE_NUMBERS, piecewise_product
from .kernel_zssvd import Kernel, Setting
from .layout_packed_zssvd import PackedLayout
from .layout_zssvd import Layout, Tensors

_KERNEL_TOKENS = 32  # beyond this, unpacking once and a plain product are faster
_DEVICE_PIECE_NUMBERS = 2**24
_shared_hadamard = cache(hadamard)


class RepackedMatrix(nn.Module):
    """One of a `PackedLayout`'s matrices. It holds the codes, and reads the scales from the layer's `tensors`."""

    def __init__(
        self, layout: PackedLayout, name: str, tensors: Mapping[str, Tensor], kernel: Int4Kernel, widen: bool
    ) -> None:
        super().__init__()
        self.layout, self.name, self.kernel = layout, name, kernel
        self.rows, self.columns = layout.sizes[name]
        self._tensors = {key: part for key, part in tensors.items() if key not in layout.sizes}
        self._lower = max(0, layout.bits - 4)
        widths = [4, self._lower] if self._lower else [layout.bits]
        self._widths = [4] * len(widths) if widen else widths
        numbers = PIECE_NUMBERS if kernel.device.type == "cpu" else _DEVICE_PIECE_NUMBERS
        self._blocks = max(4, numbers // (BLOCK * kernel.columns))
        pieces = [self._repacked(some) for some in tensors[name].view(self.rows, -1).split(BLOCK * self._blocks)]
        self._planes = [torch.cat(plane) for plane in zip(*pieces, strict=True)]
        self._ready = self._operands() if set(self._widths) == {4} else []
        self._across = layout.column_scales(tensors, name)
        self._onloaded = _shared_hadamard(layout.group, kernel.device) if layout.is_rotated(name) else None
        for number, tensor in enumerate([*self._planes, *(table for _, table in self._ready), self._across]):
            self.register_buffer(str(number), tensor, persistent=False)  # so that they count as the model's memory

    def product(self, x: Tensor) -> Tensor:
        """Written to make few calls, as at one token they cost as much as a small matrix does."""
        kernel, dtype, shape = self.kernel, x.dtype, x.shape
        few = not x.requires_grad and dtype.itemsize == 2 and 0 < x.numel() <= _KERNEL_TOKENS * self.columns
        if not few:
            return piecewise_product(self._as_coded(x, dtype).reshape(shape), self._pieces)
        x = self._as_coded(x, torch.float32)  # small products start sooner in it
        x = x.bfloat16().contiguous().view(-1, self.columns)
        if self.columns != kernel.columns:
            x = pad(x, (0, kernel.columns - self.columns))
        first, *others = self._ready or self._operands()
        y = kernel.multiply(x, *first)
        for operands in others:
            y += kernel.multiply(x, *operands)
        y = (y[:, : self.rows].contiguous() if self.rows % BLOCK else y).view(*shape[:-1], self.rows)
        return y if dtype == y.dtype else y.to(dtype)

    def packed(self) -> Tensor:
        """The codes as the file has them."""
        pieces = [pack(codes[: self.columns].T, self.layout.bits) for codes in self._codes()]
        return torch.cat(pieces)[: self.rows].flatten().clone()

    def _as_coded(self, x: Tensor, dtype: torch.dtype) -> Tensor:
        if self._across is not None:
            x = x * self._across.to(dtype)
        return x if self._onloaded is None else x.reshape(-1, self.kernel.group).to(dtype) @ self._onloaded.to(dtype)

    def _repacked(self, packed: Tensor) -> list[Tensor]:
        codes = unpack(packed, self.layout.bits, self.columns)
        codes = pad(codes, (0, self.kernel.columns - self.columns, 0, -len(codes) % BLOCK))
        planes = [codes >> self._lower, codes & (2**self._lower - 1)]
        return [_narrowed(self.kernel.repack(p), width) for p, width in zip(planes, self._widths, strict=False)]

    def _operands(self) -> list[tuple[Tensor, Tensor]]:
        """Each plane as the kernel takes it, and its table of scales and offsets."""
        scale, zero = self._grids()
        scale, weight = scale.bfloat16(), 2**self._lower
        offset = (MIDDLE * (weight + bool(self._lower)) - zero).mul_(scale).bfloat16()
        embeddings = [torch.stack([scale * weight, offset], 2)]
        embeddings += [torch.stack([scale, torch.zeros_like(scale)], 2) for _ in self._planes[1:]]
        planes = map(_widened, self._planes, self._widths)
        return [(self.kernel.native(plane), table) for plane, table in zip(planes, embeddings, strict=True)]

    def _grids(self) -> tuple[Tensor, Tensor]:
        """Scales and zero points, both [groups, whole blocks of rows]."""
        scale, zero = (grid.T.contiguous() for grid in self.layout.grids(self._tensors, self.name))
        more = (0, -self.rows % BLOCK)
        return (pad(scale, more), pad(zero, more)) if more[1] else (scale, zero)

    def _codes(self) -> Iterator[Tensor]:
        """[whole groups of columns, some blocks of rows] at a time."""
        for planes in zip(*(plane.split(self._blocks) for plane in self._planes), strict=True):
            codes, *lower = map(self.kernel.transposed, map(_widened, planes, self._widths))
            yield lower[0].add_(codes, alpha=2**self._lower) if lower else codes

    def _pieces(self, dtype: torch.dtype) -> Iterator[Tensor]:
        """In half steps, integers stand for code - zero; up to 6 bits they fit a byte, which is quickest."""
        integer, exact = (torch.int8, dtype) if self.layout.bits <= 6 else (torch.int16, torch.float32)
        scale, zero = (grid[:, None] for grid in self._grids())
        scales, zeros = (
            grid.split(BLOCK * self._blocks, 2) for grid in ((scale / 2).to(exact), (-2 * zero).to(integer))
        )
        left = self.rows
        for codes, scale, zero in zip(self._codes(), scales, zeros, strict=True):
            codes = codes.view(len(scale), self.kernel.group, -1)
            steps = torch.add(zero, codes.view(integer) if integer == torch.int8 else codes, alpha=2)
            values = steps.to(exact).mul_(scale).flatten(0, 1)
            yield values[: self.columns, :left].to(dtype).T
            left -= values.shape[1]


class RepackedKernel(Kernel):
    """torch's 4-bit product, for few tokens. Many are multiplied with unpacked pieces."""

    name, layouts, priority = "int4", (PackedLayout.name,), 10
    rounds = True  # the inputs and the scales, to bfloat16

    def __init__(self, layout: PackedLayout, tensors: Mapping[str, Tensor], setting: Setting) -> None:
        super().__init__(layout, tensors, setting)
        found = _int4_kernels(layout, setting.device).items()
        self._matrices = [
            RepackedMatrix(layout, name, tensors, kernel, setting.widen) for name, kernel in found if kernel
        ]
        self.held = nn.ModuleList(self._matrices)
        self.replaces = () if setting.shared else tuple(layout.sizes)

    @classmethod
    def unsupported_reason(cls, layout: Layout, setting: Setting) -> str:
        assert isinstance(layout, PackedLayout)
        if setting.dtype.itemsize != 2:
            return "torch's int4 kernel takes 16-bit inputs, so load the model with dtype=torch.bfloat16"
        if layout.group not in GROUPS:
            return f"torch's int4 kernel takes groups of {GROUPS}, so compress with such a --model.storage.group_size"
        if setting.shared and not setting.widen:
            return "torch's int4 kernel would hold tied or dispatched weights twice, which widen=True allows"
        if not all(_int4_kernels(layout, setting.device).values()):
            return f"torch has no int4 kernel for {setting.device}, so use a CPU or a GPU of compute capability 8.0"
        return ""

    def product(self, x: Tensor, tensors: Mapping[str, Tensor]) -> Tensor:
        for matrix in self._matrices:
            x = matrix.product(x)
        return x

    def restored(self) -> Tensors:
        return {matrix.name: matrix.packed() for matrix in self._matrices if self.replaces}


def _int4_kernels(layout: PackedLayout, device: torch.device) -> dict[str, Int4Kernel | None]:
    group = layout.group
    return {name: int4_kernel(device, -(-size[1] // group) * group, group) for name, size in layout.sizes.items()}


def _narrowed(nibbles: Tensor, width: int) -> Tensor:
    """Codes of fewer than four bits move into the spare bits of others in the same block."""
    if width == 3:
        return torch.cat([_narrowed(nibbles & 0x33, 2), _narrowed(nibbles >> 2 & 0x11, 1)], 1)
    first, *others = nibbles.chunk(4 // width, 1)
    return sum((piece << width * place for place, piece in enumerate(others, 1)), first)


def _widened(narrow: Tensor, width: int) -> Tensor:
    if width == 4:
        return narrow
    if width == 3:
        low, high = narrow.split(narrow.shape[1] // 3 * 2, 1)
        return _widened(low, 2).add_(_widened(high, 1), alpha=4)
    shifts = torch.arange(0, 4, width, dtype=torch.int32, device=narrow.device)[:, None]
    words = narrow.view(torch.int32)[:, None] >> shifts
    return words.bitwise_and_(0x11111111 * (2**width - 1)).flatten(1).view(torch.uint8)
