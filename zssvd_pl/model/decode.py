"""One step of cached decoding, whatever an architecture calls its cache."""

import inspect
from collections.abc import Mapping
from typing import Any

from torch import Tensor

_CACHE_NAMES = ("cache", "past_key_values", "cache_params")  # a model may ignore one that it does not declare


def decode_step(model: Any, ids: Tensor, last: Mapping[str, Any] | None = None, **options: Any) -> Any:
    """The output for `ids`, given the `last` one for all but its final token. Without a cache it starts over."""
    caches = [value for name, value in (last or {}).items() if name in _CACHE_NAMES]
    names = [name for name in inspect.signature(model.forward).parameters if name in _CACHE_NAMES]
    if caches and names:
        ids, options = ids[:, -1:], options | {names[0]: caches[0]}
    return model(input_ids=ids, use_cache=True, **options)
