"""NVFP4 and FP8 layers as a checkpoint has them."""

from collections.abc import Callable

import torch
from torch import Tensor

from zssvd_pl.export.fold_scales import CompressedLayers
from zssvd_pl.portable.layout_rows_zssvd import as_floats
from zssvd_pl.portable.layout_zssvd import Layout, Tensors

_FP8 = torch.float8_e4m3fn
_GLOBALS = ("weight_global", "input_global")


def float_bytes(layout: Layout, itemsize: int) -> int:
    """Each global scale counts twice, as an expert's gate and up both have it."""
    shapes = layout.shapes()
    unscaled = layout.size(itemsize) - 4 * layout.columns * ("input_scale" in shapes)
    return unscaled + 4 * len(shapes.keys() & _GLOBALS)


class FloatLayers:
    """vLLM applies one global scale to all the layers that it joins, whatever the others have. So they get the least.

    Args:
        joined: Gives the same answer for those layers.
    """

    def __init__(self, layers: CompressedLayers, joined: Callable[[str], str]) -> None:
        self._layers, self._joined, self._least = layers, joined, dict[tuple[str, str], Tensor]()
        for name in layers.names:
            for key, stored in layers.tensors(name).items():
                if key in _GLOBALS:
                    scale = as_floats(stored)
                    self._least[joined(name), key] = scale.minimum(self._least.get((joined(name), key), scale))

    def parts(self, name: str, count: int, dtype: torch.dtype) -> list[Tensors]:
        """Of a layer whose rows are cut into so many."""
        layout, tensors = self._layers.layout(name), self._layers.tensors(name)
        shared = {f"{key}_scale": self._least[self._joined(name), key] for key in _GLOBALS if key in tensors}
        if layout.bits == 8:
            weight = tensors["weight"].view(layout.rows, -1).view(_FP8)
            by_rows = {"weight": weight, "weight_scale": tensors["weight_scale"].to(dtype)}
        else:
            factor = shared["weight_global_scale"] / as_floats(tensors["weight_global"])
            scales = (tensors["weight_scale"].view(_FP8).float() * factor).to(_FP8)
            by_rows = {"weight_packed": tensors["weight"], "weight_scale": scales}
        cut = ({key: rows.chunk(count)[part] for key, rows in by_rows.items()} | shared for part in range(count))
        return [{key: tensor.clone() for key, tensor in part.items()} for part in cut]
