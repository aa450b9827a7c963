"""What differs between devices in linear algebra."""

import functools
from collections.abc import Iterator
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
