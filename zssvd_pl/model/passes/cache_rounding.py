"""Keys and values as an FP8 cache holds them, with one scale for each attention's keys and one for its values."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from zssvd_pl.portable.codec_floats_zssvd import FP8

_HEADROOM = 2  # over the largest that calibration has seen; FP8 has the range to spare

Change = Callable[[str, Tensor, Tensor], Sequence[Tensor]]


class CacheRounding:
    """`scales` go by the attention's name. Without any, nothing is rounded."""

    def __init__(self, model: nn.Module, scales: Callable[[], Mapping[str, Sequence[float]]] = dict) -> None:
        self._model, self._scales = model, scales

    @contextmanager
    def rounding(self) -> Iterator[None]:
        scales = self._scales()

        def rounded(name: str, *pair: Tensor) -> list[Tensor]:
            found = zip(pair, scales.get(name, ()), strict=False)
            return [(FP8.nearest(x.float() / scale) * scale).to(x.dtype) for x, scale in found] or list(pair)

        with self._changing(rounded if scales else None):
            yield

    @contextmanager
    def measuring(self) -> Iterator[dict[str, Tensor]]:
        """Gives each attention's scales so far, which are powers of two."""
        found: dict[str, Tensor] = {}

        def noted(name: str, *pair: Tensor) -> Sequence[Tensor]:
            largest = torch.stack([x.abs().amax().float() for x in pair]).clamp_min(1e-4)
            scales = (largest * _HEADROOM / FP8.largest).log2().ceil().exp2()
            found[name] = scales.maximum(found.get(name, scales))
            return pair

        with self._changing(noted):
            yield found

    @contextmanager
    def _changing(self, change: Change | None) -> Iterator[None]:
        """Every architecture asks this one registry for its attention function, with its own as the default."""
        if change is None:
            yield
            return
        names, lookup = (
            {module: name for name, module in self._model.named_modules()},
            ALL_ATTENTION_FUNCTIONS.get_interface,
        )

        def changed(*arguments: Any) -> Any:
            attend = lookup(*arguments)

            def through(module: Any, query: Tensor, key: Tensor, value: Tensor, *more: Any, **options: Any) -> Any:
                pair = change(names[module], key, value) if module in names else (key, value)
                return attend(module, query, *pair, *more, **options)

            return through

        ALL_ATTENTION_FUNCTIONS.get_interface = changed  # type: ignore[method-assign, assignment, unused-ignore]
        try:
            yield
        finally:
            del ALL_ATTENTION_FUNCTIONS.get_interface
