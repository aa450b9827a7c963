"""One layer of the checkpoint within a layer of vLLM, which joins q, k and v, and gate and up."""

import warnings

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .cutting import cut, cutting_steps
from .portable.layout_zssvd import PLAIN, PlainLayout, Scheme, Tensors, layout_of
from .portable.linear_zssvd import CompressedLinear


class Piece(nn.Module):
    """Takes a layer's tensors as they come, and with the last keeps this rank's part of them.

    Args:
        scheme: None for a matrix that stayed dense.
        rows: Those of `shape` that this rank computes, and `columns` those that it is given.
        like: Has the model's dtype and device.
    """

    def __init__(
        self, name: str, scheme: Scheme | None, shape: tuple[int, int], rows: list[range], columns: range, like: Tensor
    ) -> None:
        super().__init__()
        self.name, self.layout = name, layout_of(*shape, scheme) if scheme else PlainLayout(*shape, PLAIN)
        self.linear: CompressedLinear | None = None
        self._rows, self._dtype, self._device, self._arrived = rows, like.dtype, like.device, Tensors()
        self._row_step, step = cutting_steps(self.layout)
        self._picked: Tensor | None = None
        self._columns = slice(columns.start // step * step, min(shape[1], -(-columns.stop // step) * step))
        self._margins = (columns.start - self._columns.start, self._columns.stop - columns.stop)

    def receive(self, key: str, tensor: Tensor) -> None:
        shapes = self.layout.shapes()
        shape, dtype = shapes.get(key, (None, None))
        if tensor.shape != shape or not (tensor.dtype == dtype if dtype else tensor.is_floating_point()):
            raise ValueError(f"The model is damaged: {self.name}.{key} is not what its config.json describes.")
        self._arrived[key] = tensor.to(self._device, dtype or self._dtype, copy=True)
        if len(self._arrived) == len(shapes):
            rows = torch.cat([torch.arange(some.start, some.stop, device=self._device) for some in self._rows])
            held = (rows // self._row_step).unique()[:, None] * self._row_step
            held = (held + torch.arange(self._row_step, device=self._device)).flatten()
            held = held[held < self.layout.rows]
            self._picked = torch.searchsorted(held, rows) if len(held) > len(rows) else None
            self.linear = CompressedLinear(*cut(self.layout, self._arrived, held, self._columns), dtype=self._dtype)
            self.linear.requires_grad_(False).eval()
            self._arrived = {}

    def finish(self, widen: bool = False, exact: bool = False) -> None:
        if self.linear is None:
            lacking = min(self.layout.shapes().keys() - self._arrived.keys())
            raise ValueError(f"The model is damaged: it lacks {self.name}.{lacking}.")
        self.linear.widen, self.linear.exact = widen, exact
        self.linear.select_kernel()
        if self.linear.slow:
            warnings.warn(f"Some layers are unpacked at every call: {self.linear.slow}.", RuntimeWarning, stacklevel=1)

    def forward(self, x: Tensor) -> Tensor:
        assert self.linear is not None
        y = self.linear(pad(x, self._margins) if any(self._margins) else x)
        return y if self._picked is None else y.index_select(-1, self._picked)

    def lookup(self, ids: Tensor) -> Tensor:
        assert self.linear is not None
        ids = ids if self._picked is None else self._picked[ids]
        rows = self.linear.layout.lookup(self.linear.stored(), ids.flatten())
        return rows.to(self._dtype).view(*ids.shape, -1)
