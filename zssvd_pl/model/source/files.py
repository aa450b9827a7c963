"""What a source's files hold beside the model that transformers builds from them. An export keeps it all."""

import re
from collections.abc import Iterable
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch import Tensor

from zssvd_pl.runtime.devices import HOST

# They are copied as they are, as building a processor can need further packages.
PROCESSOR_FILES = ["processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json"]
PROCESSOR_FILES += ["chat_template.json", "chat_template.jinja"]
LICENCE_WORDS = ("licen", "copying", "copyright", "notice", "use?policy", "terms", "patents", "eula")  # in any case
_LICENCE_ENDING = re.compile(r"[^.]*(\.(md|txt|rst|pdf|html?|lesser|mit|apache|model|code|\d[^.]*))*", re.IGNORECASE)
_COMPUTED = re.compile(r"(inv_freq|position_ids|attn\.bias|attention\.bias|masked_bias|causal_mask|_cached)$")


def licences_in(folder: Path, link: str) -> dict[str, Path]:
    """By their names. `link` is the card's, which may be to a file of any name."""
    words = (file for file in folder.iterdir() if any(fnmatch(file.name.lower(), f"*{w}*") for w in LICENCE_WORDS))
    found = [file for file in words if _LICENCE_ENDING.fullmatch(file.name)]
    found += [file for file in folder.iterdir() if file.name == link.removeprefix("./") != "README.md"]
    return {file.name: file for file in sorted(found) if file.is_file()}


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
