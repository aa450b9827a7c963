"""The C kernels of `native/`, which are compiled when zssvd_pl or its vLLM plugin is installed."""

import ctypes
import functools
import importlib.util
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from ctypes import c_int64, c_void_p
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .layout_coded_zssvd import CodedLayout

_BUILDS = {  # the best first, with what each needs of the CPU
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
    _fields_ = (("settings", c_int64 * 7), ("buffers", Buffer * 6))


def installed_libraries() -> Iterator[Path]:
    """Those that this CPU can run. A copy of this file in a model's folder finds them in the packages."""
    folders = [Path(__file__).parent]
    for package in ("zssvd_pl", "zssvd_vllm"):
        with suppress(ImportError, ValueError):
            found = importlib.util.find_spec(package)
            folders += [Path(found.origin).with_name("portable")] if found and found.origin else []
    for build in (build for build, needs in _BUILDS.items() if all(map(_FEATURES.get, needs))):
        yield from (file for folder in folders if (file := folder / "native" / f"packed1_{build}.so").exists())


class Library:
    """It runs on torch's own threads, which it finds by name, so it does not depend on torch's version."""

    def __init__(self, file: Path) -> None:
        self.file, self.code = file, ctypes.CDLL(str(file))
        self.code.packed_product.argtypes = (c_void_p, c_int64, c_void_p, c_int64, c_void_p, c_int64, c_int64)
        self.code.packed_prepare.argtypes = (c_void_p, c_void_p, c_int64, c_int64, c_void_p, c_int64, c_int64)
        self.code.packed_finish.argtypes = self.code.packed_prepare.argtypes
        self.code.packed_search.argtypes = (c_void_p, c_int64, c_int64)
        self.code.packed_unpack.argtypes = (c_void_p, c_int64, c_void_p, c_int64, c_int64)
        self.code.packed_before_attention.argtypes = (c_void_p, c_void_p, c_int64)
        self.code.packed_after_attention.argtypes = (c_void_p, c_void_p)
        with suppress(OSError, AttributeError, StopIteration):
            name = "torch_cpu.dll" if os.name == "nt" else "libtorch_cpu.*"
            libtorch = ctypes.CDLL(str(next((Path(torch.__file__).parent / "lib").glob(name))))
            self.code.packed_use_threads(libtorch.torch_parallel_for)
        self._described: dict[Any, Any] = {}

    def product(self, layout: CodedLayout, x: Tensor, ordered: Sequence[Tensor], exact: bool = False) -> Tensor:
        """The tensors are `ordered` as in the layout's `shapes`. Few tokens are rounded, unless it is to be `exact`."""
        matrices, dtype, shape = self.described(layout, ordered), x.dtype, x.shape
        if not x.is_cpu or shape[-1] != layout.columns:
            raise ValueError(f"Expected inputs of {layout.columns} columns on the CPU; got {shape} on {x.device}.")
        x = x.contiguous() if dtype in TYPES else x.float().contiguous()
        if exact or x.numel() > FEW_TOKENS * layout.columns or not rounds_inputs(layout):
            y = self._for_many(layout, matrices, x.view(-1, layout.columns)).view(*shape[:-1], layout.rows)
        else:
            y = x.new_empty((*shape[:-1], layout.rows))
            arguments = x.data_ptr(), x.nbytes, y.data_ptr(), y.nbytes, TYPES[x.dtype]
            check_status(self.code.packed_product(matrices, len(matrices), *arguments))
        return y if y.dtype == dtype else y.to(dtype)

    def backward(self, layout: CodedLayout, gradient: Tensor, ordered: Sequence[Tensor]) -> Tensor:
        """gradient @ W"""
        found, tensors = gradient.reshape(-1, layout.rows), layout.checked(ordered, "cpu")
        for name, matrix in reversed([*zip(layout.sizes, self.described(layout, ordered), strict=True)]):
            shape = layout.described(name).shape
            found = layout.finish_transposed(found.float(), tensors, name).to(_fastest(gradient.dtype))
            total = found.new_zeros(len(found), shape[1])
            for rows, piece in self._pieces(matrix, shape, found):
                total.addmm_(found[:, rows], piece)
            found = layout.prepare_transposed(total.float(), tensors, name)
        return found.to(gradient.dtype).reshape(*gradient.shape[:-1], layout.columns)

    def _for_many(self, layout: CodedLayout, matrices: Any, x: Tensor) -> Tensor:
        for (name, (count, _)), matrix in zip(layout.sizes.items(), matrices, strict=True):
            *_, shape, finished = layout.described(name)
            ready = _mapped(self.code.packed_prepare, matrix, x, shape[1])
            x = ready.new_empty(len(x), shape[0])
            for rows, piece in self._pieces(matrix, shape, ready):
                torch.mm(ready, piece.T, out=x[:, rows])
            x = _mapped(self.code.packed_finish, matrix, x, count) if finished else x
        return x

    def _pieces(self, matrix: _Matrix, shape: tuple[int, int], like: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """Some rows at a time, each time in the same memory."""
        rows, columns = shape
        buffer = like.new_empty(min(rows, max(1, _PIECE_NUMBERS // columns // 64) * 64), columns)
        for first in range(0, rows, len(buffer)):
            piece = buffer[: rows - first]
            arguments = first, piece.data_ptr(), piece.nbytes, TYPES[piece.dtype]
            check_status(self.code.packed_unpack(ctypes.byref(matrix), *arguments))
            yield slice(first, first + len(piece)), piece

    def described(self, layout: CodedLayout, ordered: Sequence[Tensor]) -> Any:
        """They are described again whenever a tensor is not where, or not what, it was."""
        key = layout.key, *[(tensor.data_ptr(), tensor.nbytes, tensor.is_contiguous()) for tensor in ordered]
        if (matrices := self._described.get(key)) is None:
            tensors = layout.checked(ordered, "cpu")
            buffers = {name: Buffer(tensor.data_ptr(), tensor.nbytes) for name, tensor in tensors.items()} | {
                "": Buffer()
            }
            matrices = (_Matrix * len(layout.sizes))()
            for matrix, fields in zip(matrices, map(layout.described, layout.sizes), strict=True):
                matrix.settings[: len(fields.settings)] = fields.settings
                matrix.buffers[: len(fields.tensors)] = [buffers[name] for name in fields.tensors]
            if len(self._described) >= _REMEMBERED:
                self._described.clear()
            self._described[key] = matrices
        return matrices


def _mapped(function: Any, matrix: _Matrix, x: Tensor, width: int) -> Tensor:
    out = x.new_empty(len(x), width, dtype=_fastest(x.dtype))
    arguments = x.data_ptr(), x.nbytes, TYPES[x.dtype], out.data_ptr(), out.nbytes, TYPES[out.dtype]
    check_status(function(ctypes.byref(matrix), *arguments))
    return out


def buffers_of(*tensors: Tensor) -> Any:
    """An array of the C code's `Buffer`s."""
    return (c_int64 * (2 * len(tensors)))(
        *[number for tensor in tensors for number in (tensor.data_ptr(), tensor.nbytes)]
    )


@functools.cache
def opened(file: Path) -> Library | None:
    try:
        return Library(file)
    except OSError:  # it was built for another machine
        return None


def rounds_inputs(layout: CodedLayout) -> bool:
    return layout.rows * layout.columns >= _ROUNDS_FROM


def _fastest(dtype: torch.dtype) -> torch.dtype:
    return dtype if dtype == torch.bfloat16 and _NATIVE_BFLOAT16 else torch.float32


def check_status(status: int) -> None:
    if status == 1:
        raise ValueError("A packed layer's tensors do not fit its scheme; the model is damaged.")
    if status:
        raise MemoryError("A packed layer's kernel is out of memory.")
