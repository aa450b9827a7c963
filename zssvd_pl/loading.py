"""Opening and changing a finished model. This needs no Lightning, so it imports quickly."""

import os
from typing import Any

from zssvd_pl.model import adapters
from zssvd_pl.model.folder import load_model


def load(folder: str | os.PathLike, *, widen: bool = False, exact: bool = False, **options: Any) -> Any:
    """Open an exported model, without running any code from its folder.

    Args:
        folder: A run's `model` folder, or a hub id.
        widen: Only where our kernels are missing: hold codes in 4 or 8 bits, which is then faster, and larger.
        exact: Never round a layer's inputs for speed. Decoding on a CPU is then several times slower.
        options: Passed to `from_pretrained`, such as `dtype`, `device_map`, `revision` or `token`.
            `trust_remote_code=True` is needed only if the source model's architecture was itself remote code.
    """
    return load_model(os.fspath(folder), compressed_only=True, widen=widen, exact=exact, **options)


def merge_lora(model: Any) -> Any:
    """Merge a PEFT model's active LoRA adapters into its compressed model, and return that. Like PEFT's own
    `merge_and_unload`, it uses up the model that it is given. Each adapted layer's rank grows by the adapter's.

    Args:
        model: What `peft.get_peft_model` or `PeftModel.from_pretrained` made of a compressed model.
    """
    return adapters.merge_lora(model)
