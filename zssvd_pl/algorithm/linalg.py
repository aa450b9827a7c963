"""What differs between devices in linear algebra."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, cast

import torch
from torch import Tensor

WITHOUT_EIGH = {"mps"}
_ONEDNN = cast(Any, torch.backends).mkldnn.matmul


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues, and eigenvectors in columns. Apple's GPUs have no kernel for it, so the host stands in."""
    values, vectors = torch.linalg.eigh(matrix.cpu() if matrix.device.type in WITHOUT_EIGH else matrix)
    return values.to(matrix.device), vectors.to(matrix.device)


def lengths_of(x: Tensor) -> Tensor:
    """Each token's, in float32, for which a 16-bit tensor is not copied."""
    x = x if x.dtype.itemsize == 2 else x.float()
    return torch.linalg.vector_norm(x, dim=-1, dtype=torch.float32).flatten()


def sent(small: Tensor, device: torch.device) -> Tensor:
    """From the host, which need not wait for the device's earlier work. Apple's GPUs might read it too late."""
    return small.to(device, non_blocking=device.type != "mps")


def constants(numbers: Sequence[float], like: Tensor) -> Tensor:
    """`like.new_tensor`, without the wait."""
    return sent(torch.tensor(numbers, dtype=like.dtype, device="cpu"), like.device)


def fast_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 where the device multiplies that itself, and else float32."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.get_device_capability(device)[0] >= 8 else torch.float32
    features = torch.cpu.get_capabilities() if device.type == "cpu" else {}
    return torch.bfloat16 if any(features.get(name) for name in ("avx512_bf16", "amx_bf16")) else torch.float32


@contextmanager
def float32_mode(backend: Any, mode: str) -> Iterator[None]:
    before, backend.fp32_precision = backend.fp32_precision, mode
    try:
        yield
    finally:
        backend.fp32_precision = before


def in_tf32() -> AbstractContextManager[None]:
    """Let a GPU's float32 products round their operands to 11 bits, and take its matrix units."""
    return float32_mode(torch.backends.cuda.matmul, "tf32")


def add_product(total: Tensor, a: Tensor, b: Tensor, scale: float) -> None:
    """Add scale * a @ b to a float32 total. It is rounded to 16-bit operands' dtype unless it `sums_in_float32`."""
    add = torch.addmm if total.ndim == 2 else torch.baddbmm
    if a.dtype == total.dtype:
        add(total, a, b, alpha=scale, out=total)
    elif sums_in_float32(total.device, a.dtype):
        add(total, a, b, total.dtype, alpha=scale, out=total)
    else:
        total.add_(a @ b, alpha=scale)


@functools.cache
def sums_in_float32(device: torch.device, dtype: torch.dtype) -> bool:
    """Whether the device adds products of such 16-bit numbers straight into a part of a float32 sum, as CUDA does."""
    numbers = torch.arange(128, device=device).view(2, 8, 8)
    narrow, ones = numbers.to(dtype), torch.ones(3, 2, 8, 16, dtype=torch.float32, device=device)
    totals = ones[0, 0, :, :8].contiguous(), ones[1, 0, :, 8:], ones[2, ..., 8:]  # each may take another way
    try:
        with torch.autocast(device.type, enabled=False):
            for total in totals:
                add, x = (torch.addmm, narrow[0]) if total.ndim == 2 else (torch.baddbmm, narrow)
                add(total, x.mT, x, torch.float32, alpha=2, out=total)
    except (NotImplementedError, RuntimeError):
        return False
    right = 1 + 2 * (numbers[..., None] * numbers[:, :, None]).sum(1)
    return all(bool((total == (right if total.ndim == 3 else right[0])).all()) for total in totals)


def fastest_float32() -> AbstractContextManager[None]:
    """For products of steady shapes on a CPU. On AMD's, oneDNN is twice as fast as MKL. torch takes it only where it is
    allowed to round to bfloat16, which it then does only with Intel's matrix units."""
    return float32_mode(_ONEDNN, "bf16") if _onednn_is_exact() else nullcontext()


@functools.cache
def _onednn_is_exact() -> bool:
    features = torch.cpu.get_capabilities()
    if not features.get("avx512_bf16") or features.get("amx_bf16"):
        return False
    matrix = torch.arange(256 * 256, dtype=torch.float32, device="cpu").sin().view(256, 256)
    with torch.autocast("cpu", enabled=False), float32_mode(_ONEDNN, "bf16"):
        found, right = matrix @ matrix, matrix.double() @ matrix.double()
    return bool((found - right).norm() < 1e-5 * right.norm())
