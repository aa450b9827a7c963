"""What a source's files hold beside the model that transformers builds from them. An export keeps it all."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch import Tensor

from zssvd_pl.runtime.devices import HOST

# They are copied as they are, as building a processor can need further packages.
PROCESSOR_FILES = ["processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json"]
PROCESSOR_FILES += ["chat_template.json", "chat_template.jinja"]
LICENCE_FILES = [name + end for name in ("LICENSE", "NOTICE", "USE_POLICY") for end in ("", ".md", ".txt")]
_COMPUTED = re.compile(r"(inv_freq|position_ids|attn\.bias|attention\.bias|masked_bias|causal_mask|_cached)$")


def unused_tensors(model: Any, unexpected: Iterable[str], files: Iterable[Path]) -> dict[str, Tensor]:
    """Those that the architecture has no place for, such as a head that predicts further tokens."""
    patterns = getattr(model, "_keys_to_ignore_on_load_unexpected", None) or ()
    unexpected, held, found = set(unexpected), model.state_dict().keys(), {}
    for file in files:
        with HOST, safe_open(file, "pt") as tensors:
            for name in tensors.keys() - held:
                ignored = name in unexpected or any(re.search(pattern, name) for pattern in patterns)
                if ignored and not _COMPUTED.search(name):
                    found[name] = tensors.get_tensor(name)
    return dict(sorted(found.items()))
