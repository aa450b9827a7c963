"""One step of cached decoding, whatever an architecture calls its cache."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

_CACHE_NAMES = ("cache", "past_key_values", "cache_params")  # a model may ignore one that it does not declare


def decode_step(model: Any, ids: Tensor, last: Mapping[str, Any] | None = None, **options: Any) -> Any:
    """The output for `ids`, given the `last` one for all but its final token. Without a cache it starts over."""
    caches = caches_in(last or {})
    if caches and (argument := _cache_argument(model.__class__)):
        ids, options = ids[:, -1:], options | {argument: caches[0]}
    return model(input_ids=ids, use_cache=True, **options)


def caches_in(output: Mapping[str, Any]) -> list[Any]:
    return [value for name, value in output.items() if name in _CACHE_NAMES]


@functools.cache
def _cache_argument(architecture: Any) -> str | None:
    return next((name for name in inspect.signature(architecture.forward).parameters if name in _CACHE_NAMES), None)
