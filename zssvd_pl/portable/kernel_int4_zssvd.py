"""torch's product with 4-bit weights, on whichever device has it.

The kernel wants its codes in an order of its own, which differs between CPUs and GPUs and is not documented. So the
order is found by trying, and the kernel is used only after it has given a known product.
"""

import functools
from typing import Any

import torch
from torch import Tensor

BLOCK = 64  # rows; each block of them is ordered alike, and apart from the others
MIDDLE = 8  # the kernel's weight is (code - MIDDLE) * scale + offset

GROUPS = (32, 64, 128, 256)
_torch: Any = torch  # its kernels are private


class Int4Kernel:
    """For rows of so many `columns`, a multiple of `group`. Codes in its order are uint8 [blocks, 32 * columns]."""

    def __init__(self, device: torch.device, columns: int, group: int) -> None:
        self.device, self.columns, self.group = device, columns, group
        self._tiles = next(tiles for tiles in (8, 4, 2) if columns % (16 * tiles) == 0)
        self._run = _torch._weight_int4pack_mm_for_cpu if device.type == "cpu" else _torch._weight_int4pack_mm  # noqa: SLF001
        native = self._native(torch.zeros(BLOCK, columns, dtype=torch.uint8, device=device))
        self._dtype, self._shape = native.dtype, (-1, *native.shape[1:])
        places = torch.arange(BLOCK * columns, device=device).view(BLOCK, columns)
        digits = range(0, (BLOCK * columns).bit_length(), 4)
        found = sum(_split(self.repack((places >> shift & 15).byte()))[0].long() << shift for shift in digits)
        order = torch.as_tensor(found, device=device).argsort()
        # On CPUs, a byte holds one column of two rows that are half a strip apart, which plain copies can undo.
        self._strip = next((rows for rows in (64, 32) if torch.equal(order, _in_strips(rows, columns, device))), None)
        self._order = None if self._strip else order.view(BLOCK, columns).T.flatten().int()

    def repack(self, codes: Tensor) -> Tensor:
        """From uint8 [rows, columns], in whole blocks."""
        return self._native(codes).view(torch.uint8).view(len(codes) // BLOCK, -1)

    def transposed(self, repacked: Tensor) -> Tensor:
        """Back to uint8 codes, but [columns, rows]."""
        if self._strip is None:
            blocks = _split(repacked).index_select(1, self._order).view(-1, self.columns, BLOCK)  # type: ignore[arg-type]
            return blocks.transpose(0, 1).reshape(self.columns, -1)
        words = repacked.view(torch.int64).view(-1, self.columns, self._strip // 16).transpose(0, 1)
        words = words.contiguous()
        return torch.stack([words, words >> 4], 2).bitwise_and_(0x0F0F0F0F0F0F0F0F).view(torch.uint8).flatten(1)

    def native(self, repacked: Tensor) -> Tensor:
        return repacked.view(self._dtype).view(self._shape)

    def multiply(self, x: Tensor, native: Tensor, table: Tensor) -> Tensor:
        """bfloat16 x [tokens, columns], and each group's scale and offset as bfloat16 [groups, rows, 2]."""
        return self._run(x, native, self.group, table)

    def _native(self, codes: Tensor) -> Tensor:
        if self.device.type == "cpu":
            return _torch._convert_weight_to_int4pack_for_cpu(codes.int().contiguous(), self._tiles)  # noqa: SLF001
        return _torch._convert_weight_to_int4pack((codes[:, ::2] << 4 | codes[:, 1::2]).contiguous(), self._tiles)  # noqa: SLF001


@functools.cache
def int4_kernel(device: torch.device, columns: int, group: int) -> Int4Kernel | None:
    """None where the device has no such kernel, or has one that does not do what is expected here."""
    if group not in GROUPS:
        return None
    seeded = torch.Generator("cpu").manual_seed(0)
    codes = torch.randint(16, (2 * BLOCK, columns), generator=seeded, dtype=torch.uint8, device="cpu")
    table = torch.rand(columns // group, 2 * BLOCK, 2, generator=seeded, device="cpu").bfloat16()
    x = torch.randn(3, columns, generator=seeded, device="cpu").bfloat16()
    scale, offset = table.float().repeat_interleave(group, 0).unbind(2)
    right = (x.double() @ ((codes.T.float() - MIDDLE) * scale + offset).double()).float()
    try:
        kernel = Int4Kernel(device, columns, group)
        repacked = torch.cat([kernel.repack(block) for block in codes.to(device).split(BLOCK)])
        product = kernel.multiply(x.to(device), kernel.native(repacked), table.to(device)).cpu().float()
        sound = torch.equal(kernel.transposed(repacked).cpu(), codes.T)
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, AttributeError):  # another device type, a GPU before compute capability 8.0, an old torch
        return None
    return kernel if sound and (product - right).norm() < 0.02 * right.norm() else None


def _split(repacked: Tensor) -> Tensor:
    """Each block's low nibbles, and then its high ones."""
    return torch.cat([repacked & 15, repacked >> 4], 1)


def _in_strips(rows: int, columns: int, device: torch.device) -> Tensor:
    """Where `_split` has each code of a block that is ordered by strip, then by column, then by row."""
    places = torch.arange(BLOCK * columns, device=device).view(2, BLOCK // rows, columns, rows // 2)
    return places.permute(1, 0, 3, 2).flatten()
