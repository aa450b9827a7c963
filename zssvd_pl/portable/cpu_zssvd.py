"""The C kernels of `native/`, which are compiled when zssvd_pl or its vLLM plugin is installed."""

import ctypes
import functools
import importlib.util
from collections.abc import Iterator, Sequence
from contextlib import suppress
from ctypes import c_int64, c_void_p
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .packed_zssvd import PackedLayout

_FORMS = {  # the best first, with what each needs of the CPU
    "avx512": ("avx512_f", "avx512_bw", "avx512_vl", "avx512_vnni"),
    "avx2": ("avx2", "fma3"),
    "neon_dot": ("dot",),
    "neon": (),
    "plain": (),
}
TYPES = {torch.float32: 0, torch.bfloat16: 1}
_ROUNDS_FROM = 2**14  # weights; a smaller layer takes no time either way, and is computed exactly
_PIECE_NUMBERS = 2**22
_REMEMBERED = 2**16  # layers
_FEATURES = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
_NATIVE_BFLOAT16 = any(_FEATURES.get(name) for name in ("avx512_bf16", "amx_bf16"))
FEW_TOKENS = 8 if _NATIVE_BFLOAT16 else 24  # beyond this, unpacking once for a plain product is faster


class Buffer(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("bytes", c_int64))


class _Matrix(ctypes.Structure):
    _fields_ = (("settings", c_int64 * 5), ("buffers", Buffer * 6))


def installed_libraries() -> Iterator[Path]:
    """Those that this CPU can run. A copy of this file in a model's folder finds them in the packages."""
    folders = [Path(__file__).parent]
    for package in ("zssvd_pl", "zssvd_vllm"):
        with suppress(ImportError, ValueError):
            found = importlib.util.find_spec(package)
            folders += [Path(found.origin).with_name("portable")] if found and found.origin else []
    for form in (form for form, needs in _FORMS.items() if all(map(_FEATURES.get, needs))):
        yield from (file for folder in folders if (file := folder / "native" / f"packed1_{form}.so").exists())


class Library:
    """It runs on torch's own threads, which it finds by name, so it does not depend on torch's version."""

    def __init__(self, file: Path) -> None:
        self.file, self.code = file, ctypes.CDLL(str(file))
        self.code.packed_product.argtypes = (c_void_p, c_int64, c_void_p, c_int64, c_void_p, c_int64, c_int64)
        self.code.packed_prepare.argtypes = (c_void_p, c_void_p, c_int64, c_int64, c_void_p, c_int64, c_int64)
        self.code.packed_unpack.argtypes = (c_void_p, c_int64, c_void_p, c_int64, c_int64)
        self.code.packed_before_attention.argtypes = (c_void_p, c_void_p, c_int64)
        self.code.packed_after_attention.argtypes = (c_void_p, c_void_p)
        with suppress(OSError, AttributeError, StopIteration):
            theirs = ctypes.CDLL(str(next((Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"))))
            self.code.packed_use_threads(theirs.torch_parallel_for)
        self._described: dict[Any, Any] = {}

    def product(self, layout: PackedLayout, x: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """`tensors` are in the order of the layout's `shapes`."""
        matrices, dtype, shape = self.described(layout, tensors), x.dtype, x.shape
        if not x.is_cpu or shape[-1] != layout.columns:
            raise ValueError(f"Expected inputs of {layout.columns} columns on the CPU; got {shape} on {x.device}.")
        x = x.contiguous() if dtype in TYPES else x.float().contiguous()
        if x.numel() > FEW_TOKENS * layout.columns or not rounds_inputs(layout):
            y = self._for_many(matrices, x.view(-1, layout.columns)).view(*shape[:-1], layout.rows)
        else:
            y = x.new_empty((*shape[:-1], layout.rows))
            arguments = x.data_ptr(), x.nbytes, y.data_ptr(), y.nbytes, TYPES[x.dtype]
            check_status(self.code.packed_product(matrices, len(matrices), *arguments))
        return y if y.dtype == dtype else y.to(dtype)

    def backward(self, layout: PackedLayout, gradient: Tensor, tensors: Sequence[Tensor]) -> Tensor:
        """The gradient of the first matrix's rotated and scaled inputs."""
        found = gradient.reshape(-1, layout.rows).to(_fastest(gradient.dtype))
        for matrix in reversed(self.described(layout, tensors)):
            total = found.new_zeros(len(found), matrix.settings[1])
            for rows, piece in self._pieces(matrix, found):
                total.addmm_(found[:, rows], piece)
            found = total
        return found

    def _for_many(self, matrices: Any, x: Tensor) -> Tensor:
        for matrix in matrices:
            ready = x.new_empty(x.shape, dtype=_fastest(x.dtype))
            arguments = x.data_ptr(), x.nbytes, TYPES[x.dtype], ready.data_ptr(), ready.nbytes, TYPES[ready.dtype]
            check_status(self.code.packed_prepare(ctypes.byref(matrix), *arguments))
            x = ready.new_empty(len(x), matrix.settings[0])
            for rows, piece in self._pieces(matrix, ready):
                torch.mm(ready, piece.T, out=x[:, rows])
        return x

    def _pieces(self, matrix: _Matrix, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Some rows at a time, each time in the same memory."""
        rows, columns = matrix.settings[:2]
        room = like.new_empty(min(rows, max(1, _PIECE_NUMBERS // columns // 64) * 64), columns)
        for first in range(0, rows, len(room)):
            piece = room[: rows - first]
            arguments = first, piece.data_ptr(), piece.nbytes, TYPES[piece.dtype]
            check_status(self.code.packed_unpack(ctypes.byref(matrix), *arguments))
            yield slice(first, first + len(piece)), piece

    def described(self, layout: PackedLayout, tensors: Sequence[Tensor]) -> Any:
        """They are described again whenever a tensor is not where, or not what, it was."""
        key = layout.key, *[(own.data_ptr(), own.nbytes, own.is_contiguous()) for own in tensors]
        if (matrices := self._described.get(key)) is None:
            parts = layout.checked(tensors, "cpu")
            buffers = {name: Buffer(part.data_ptr(), part.nbytes) for name, part in parts.items()}
            matrices = (_Matrix * len(layout.sizes))()
            for matrix, (name, size) in zip(matrices, layout.sizes.items(), strict=True):
                names = [name, f"{name}_scale", f"{name}_grid", f"{name}_zero"]
                names += ["input_scale", "input_grid"] if name == "weight" and "input_scale" in parts else []
                matrix.settings[:] = (*size, layout.bits, layout.group, layout.is_rotated(name))
                matrix.buffers[: len(names)] = [buffers[own] for own in names]
            if len(self._described) >= _REMEMBERED:
                self._described.clear()
            self._described[key] = matrices
        return matrices


@functools.cache
def opened(file: Path) -> Library | None:
    try:
        return Library(file)
    except OSError:  # it was built for another machine
        return None


def rounds_inputs(layout: PackedLayout) -> bool:
    return layout.rows * layout.columns >= _ROUNDS_FROM


def _fastest(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype == torch.bfloat16 and _NATIVE_BFLOAT16 else torch.float32


def check_status(status: int) -> None:
    if status == 1:
        raise ValueError("A packed layer's tensors do not fit its form; the model is damaged.")
    if status:
        raise MemoryError("A packed layer's kernel is out of memory.")
