"""What identifies a source model: its weights, its config, and whatever else decides what it computes."""

import inspect
import json
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
import xxhash
from torch import Tensor, nn

from zssvd_pl.errors import require
from zssvd_pl.runtime.cache import checksum
from zssvd_pl.runtime.sums import is_finite

# These change no logit. The weights' own types stand for `dtype`.
_IGNORED = {"_name_or_path", "transformers_version", "architectures", "auto_map", "dtype", "use_cache"}
_IGNORED |= {"bos_token_id", "eos_token_id", "pad_token_id", "id2label", "label2id", "quantization_config"}


def fingerprints_of(model: nn.Module, stored: Mapping[str, Tensor]) -> dict[str, str]:
    """Given the tensors that saving the model writes. The same pass refuses weights that are not finite."""
    weights = xxhash.xxh3_128()
    for name, tensor in stored.items():
        if isinstance(tensor, nn.Parameter) and tensor.numel():
            require(
                is_finite(tensor.detach()), f"The weight {name} holds NaN or infinity; the source model is damaged."
            )
            weights.update(tensor.detach().contiguous().view(-1).view(torch.uint8).numpy().data)
    buffers = {name: tensor for name, tensor in stored.items() if not isinstance(tensor, nn.Parameter)}
    return {"model": weights.hexdigest(), "buffers": checksum(buffers), "code": _remote_code(model)}


def _remote_code(model: nn.Module) -> str:
    """The code that came with the model, rather than with a library."""
    classes = {type(module) for module in model.modules() if type(module).__module__.startswith("transformers_modules")}
    texts = sorted({Path(inspect.getfile(kind)).read_bytes() for kind in classes})
    return xxhash.xxh3_128(b"".join(texts)).hexdigest()


def settings_of(config: Any) -> dict[str, Any]:
    """As plain data, with dotted keys for the configs within it."""
    return dict(flattened(json.loads(config.to_json_string(use_diff=False)), "", _IGNORED))


def flattened(values: Mapping[str, Any], prefix: str, ignored: Collection[str] = ()) -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if key not in ignored and isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.", ignored)
        elif key not in ignored:
            yield prefix + key, value
