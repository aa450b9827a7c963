"""The plain weights of an FP8 or a compressed-tensors checkpoint. Each layer is read by its own tensors, as one
checkpoint may hold several schemes, and a tensor that nothing accounts for is refused."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.source.bit_streams import from_words
from zssvd_pl.model.source.files import row_slices
from zssvd_pl.portable.codec_floats_zssvd import FP4
from zssvd_pl.runtime.devices import HOST

METHODS = ("fp8", "compressed-tensors", "exl3")
WAY_OUT = "start from its 16-bit or 32-bit weights"

_PARTS = ("", "_packed", "_scale", "_scale_inv", "_global_scale", "_zero_point", "_shape", "_g_idx")
_OF_ACTIVATIONS = re.compile(r"[._](input|input_global|activation|output|[qkv]|kv|prob)_(scale|zero_point)$")


class Unpacker:
    """`settings` are the checkpoint's `quantization_config`."""

    def __init__(self, saved: Mapping[str, Tensor], settings: Mapping[str, Any]) -> None:
        schemes = [group.get("weights") or {} for group in (settings.get("config_groups") or {}).values()]
        blocks = [settings.get("weight_block_size"), *(scheme.get("block_structure") for scheme in schemes)]
        blocks += [(1, scheme["group_size"]) for scheme in schemes if scheme.get("group_size")]
        self._saved, self._blocks = saved, [block for block in blocks if isinstance(block, list | tuple)]
        self._widths = {scheme.get("num_bits") for scheme in schemes}

    def tensors(self, dtype: torch.dtype) -> dict[str, Tensor]:
        """All, under the checkpoint's names."""
        saved = self._saved
        scaled = {match[1] for name in saved if (match := re.fullmatch(r"(.*)_scale(_inv)?", name))}
        weights = sorted(name for name in scaled if name in saved or f"{name}_packed" in saved)
        used = {name + part for name in weights for part in _PARTS}
        found = {name: saved[name] for name in saved if name not in used and not _OF_ACTIVATIONS.search(name)}
        for name, tensor in found.items():
            is_code = tensor.dtype.itemsize == 1 and tensor.dtype != torch.bool and tensor.ndim > 1
            require(not (is_code or name.endswith("_packed")), f"{name} is quantized, and has no scale; {WAY_OUT}.")
        for name in weights:
            found[name] = torch.cat([rows.to(dtype) for rows in self.rows(name)])
        return found

    def rows(self, name: str) -> Iterator[Tensor]:
        """Of one weight, some at a time and in float32. Fused experts come one by one."""
        parts = {part: self._saved[name + part] for part in _PARTS if name + part in self._saved}
        codes = parts.get("_packed", parts.get(""))
        assert codes is not None
        try:
            if codes.ndim == 2:
                yield from self._matrix(parts)
            for expert in range(len(codes)) if codes.ndim != 2 else ():
                one = {key: part[expert] if part.shape[:1] == codes.shape[:1] else part for key, part in parts.items()}
                yield torch.cat(list(self._matrix(one)))[None]
        except (RuntimeError, KeyError, IndexError, ValueError) as error:
            raise ZSSVDError(f"{name} is quantized in a way that is not read ({error}); {WAY_OUT}.") from error

    def _matrix(self, parts: Mapping[str, Tensor]) -> Iterator[Tensor]:
        codes, scales = parts.get("_packed", parts.get("")), parts.get("_scale", parts.get("_scale_inv"))
        assert codes is not None and scales is not None
        (rows, columns), bits, zeros = codes.shape, 0, parts.get("_zero_point")
        scales = (scales.float() - 127).exp2() if scales.dtype == torch.uint8 else scales.float()
        scales = scales.reshape(-1, 1) if scales.numel() in (1, rows) and scales.ndim < 2 else scales
        scales = scales / parts["_global_scale"].item() if "_global_scale" in parts else scales
        if codes.dtype == torch.int32:
            columns = int(parts["_shape"][1])
            (bits,) = (width for width in self._widths if width and -(-columns * width // 32) == codes.shape[1])
            if zeros is not None and zeros.dtype == torch.int32:
                zeros = from_words(zeros.T, bits, rows).T - 2 ** (bits - 1)
        elif codes.dtype == torch.uint8:
            require("_packed" in parts, "its codes are plain bytes")
            columns *= 2
        else:
            require(codes.dtype.itemsize == 1, "it has a scale, but no codes")
        down, across = (self._places(size, scales.shape[side], side) for side, size in enumerate((rows, columns)))
        across = parts["_g_idx"].long() if "_g_idx" in parts and parts["_g_idx"].min() >= 0 else across
        for some in row_slices(rows, columns):
            if bits:
                levels = from_words(codes[some], bits, columns) - 2 ** (bits - 1)
            elif codes.dtype == torch.uint8:
                levels = FP4.decode(torch.stack([codes[some] % 16, codes[some] // 16], -1).flatten(1))
            else:
                levels = codes[some].float()
            if zeros is not None:
                levels = levels - zeros.float().view_as(scales)[down[some]][:, across]
            yield levels * scales[down[some]][:, across]

    def _places(self, size: int, count: int, side: int) -> Tensor:
        """Which of so many scales each row or column has. The last block may be short."""
        fitting = {block[side] for block in self._blocks if block[side] > 0 and -(-size // block[side]) == count}
        even = not size % count and (size // count in fitting or not fitting)
        require(even or len(fitting) == 1, f"{count} scales do not fit a side of {size}")
        return torch.arange(size, device=HOST) // (size // count if even else min(fitting))
