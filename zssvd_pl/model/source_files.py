"""What a source's files hold beside the model that transformers builds from them. An export keeps it all."""

import contextlib
import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import metadata_load
from safetensors import safe_open
from torch import Tensor
from transformers.utils import cached_file

from zssvd_pl.runtime.devices import HOST

_PROCESSOR_FILES = ["processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json"]
_PROCESSOR_FILES += ["chat_template.json", "chat_template.jinja"]
_LICENCE_FILES = [name + end for name in ("LICENSE", "NOTICE", "USE_POLICY") for end in ("", ".md", ".txt")]
_COMPUTED = re.compile(r"(inv_freq|position_ids|attn\.bias|attention\.bias|masked_bias|causal_mask|_cached)$")


def _find(name: str, arguments: Mapping[str, Any]) -> Path | None:
    with contextlib.suppress(OSError, ValueError):
        options = {key: arguments[key] for key in ("revision", "local_files_only") if key in arguments}
        return Path(cached_file(arguments["pretrained_model_name_or_path"], name, **options))
    return None


def weight_files(arguments: Mapping[str, Any]) -> list[Path]:
    """The safetensors files that are at hand; none is fetched."""
    arguments = {**arguments, "local_files_only": True}
    names = ["model.safetensors"]
    if not _find(names[0], arguments) and (index := _find("model.safetensors.index.json", arguments)):
        names = sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
    return [file for name in names if (file := _find(name, arguments))]


def processor_files(arguments: Mapping[str, Any]) -> list[Path]:
    """They are copied as they are, as building a processor can need further packages."""
    return [file for name in _PROCESSOR_FILES if (file := _find(name, arguments))]


def licence_files(arguments: Mapping[str, Any]) -> list[Path]:
    return [file for name in _LICENCE_FILES if (file := _find(name, arguments))]


def licence(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """What the metadata of the source's model card says of it. A card that cannot be read says nothing."""
    with contextlib.suppress(OSError, ValueError, yaml.YAMLError):
        card = _find("README.md", arguments)
        metadata = (metadata_load(card) if card else None) or {}
        return {key: metadata[key] for key in ("license", "license_name", "license_link") if key in metadata}
    return {}


def gguf_licence(path: Path) -> dict[str, Any]:
    from gguf import GGUFReader

    fields = GGUFReader(path).fields
    names = {
        "license": "general.license",
        "license_name": "general.license.name",
        "license_link": "general.license.link",
    }
    return {key: fields[name].contents() for key, name in names.items() if name in fields}


def unused_tensors(model: Any, unexpected: Iterable[str], files: Iterable[Path]) -> dict[str, Tensor]:
    """Those that the architecture has no place for, such as a head that predicts further tokens."""
    patterns = getattr(model, "_keys_to_ignore_on_load_unexpected", None) or ()
    unexpected, own, found = set(unexpected), model.state_dict().keys(), {}
    for file in files:
        with HOST, safe_open(file, "pt") as tensors:
            for name in tensors.keys() - own:
                ignored = name in unexpected or any(re.search(pattern, name) for pattern in patterns)
                if ignored and not _COMPUTED.search(name):
                    found[name] = tensors.get_tensor(name)
    return dict(sorted(found.items()))
