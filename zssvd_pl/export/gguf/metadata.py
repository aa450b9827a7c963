"""The header of a GGUF file: the model's settings and its tokenizer, or those of a source that is such a file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gguf import GGUFReader, GGUFValue, GGUFValueType

from zssvd_pl.errors import require
from zssvd_pl.export.gguf.tokenizer import tokenizer_metadata
from zssvd_pl.model.dense import SourceModel
from zssvd_pl.model.gguf.families import Family, Settings, head_size
from zssvd_pl.model.gguf.rope import rope_of
from zssvd_pl.report.card import shown_name

Metadata = dict[str, GGUFValue]

_TYPES = {bool: GGUFValueType.BOOL, int: GGUFValueType.UINT32, float: GGUFValueType.FLOAT32, str: GGUFValueType.STRING}
_NOT_CARRIED = ("GGUF.", "split.", "quantize.", "general.architecture", "general.alignment", "general.file_type")
_PHI_3_TOKENS = {"<s>", "</s>", "<unk>", "<|endoftext|>"}
_LICENCE = {"license": "license", "license_name": "license.name", "license_link": "license.link"}


def typed(value: Any) -> GGUFValue:
    if not isinstance(value, list):
        return GGUFValue(value, _TYPES[type(value)])
    kind = GGUFValueType.INT32 if value and type(value[0]) is int else _TYPES[type(value[0]) if value else str]
    return GGUFValue(value, GGUFValueType.ARRAY, kind)


def metadata_of(source: SourceModel, model: Any, family: Family) -> Metadata:
    """All but the architecture's name and the file's type. `model` may be the source's skeleton."""
    if source.gguf_file:
        return _carried_over(source.gguf_file, family) | {"general.quantization_version": typed(2)}
    config, rows = model.config.get_text_config(), len(model.get_input_embeddings().weight)
    settings = _common(config) | {"vocab_size": rows} | rope_of(config, family)[0] | family.settings(config)
    settings[family.norm_epsilon[0]] = float(getattr(config, family.norm_epsilon[1]))
    general = {"type": "model", "name": shown_name(source.name), "quantization_version": 2}
    general |= {_LICENCE[key]: value for key, value in source.licence.items() if isinstance(value, str)}
    ends = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    ends = ends if isinstance(ends, list) else [] if ends is None else [ends]
    plain: dict[str, Any] = {f"general.{key}": value for key, value in general.items()}
    plain |= {f"{family.architecture}.{key}": value for key, value in settings.items()}
    plain |= tokenizer_metadata(source.tokenizer, rows, ends)
    if re.search("phi-?3", source.name, re.IGNORECASE) and not set(plain["tokenizer.ggml.tokens"]) >= _PHI_3_TOKENS:
        plain["general.name"] = "model"  # under such a name, llama.cpp fails unless it finds these tokens
    return {key: typed(value) for key, value in plain.items()}


def _common(config: Any) -> Settings:
    heads = config.num_attention_heads
    inner = getattr(config, "intermediate_size", None) or getattr(config, "n_inner", None) or 4 * config.hidden_size
    return {
        "context_length": config.max_position_embeddings,
        "embedding_length": config.hidden_size,
        "block_count": config.num_hidden_layers,
        "feed_forward_length": inner,
        "attention.head_count": heads,
        "attention.head_count_kv": getattr(config, "num_key_value_heads", None) or heads,
        "attention.key_length": head_size(config),
        "attention.value_length": head_size(config),
    }


def _carried_over(file: Path, family: Family) -> Metadata:
    fields = GGUFReader(file).fields
    theirs = fields["general.architecture"].contents()
    require(theirs == family.architecture, f"{file} is a {theirs} model, which is not written; start from its folder.")
    return {
        key: GGUFValue(field.contents(), field.types[0], field.types[-1] if len(field.types) > 1 else None)
        for key, field in fields.items()
        if not key.startswith(_NOT_CARRIED)
    }


def header_size(metadata: Mapping[str, GGUFValue], tensors: Mapping[str, int]) -> int:
    """Before its padding, given each tensor's number of dimensions."""

    def size(value: Any, kind: GGUFValueType, inner: GGUFValueType | None = None) -> int:
        if kind == GGUFValueType.ARRAY and inner is not None:
            return 12 + sum(size(item, inner) for item in value)
        return 8 + len(value.encode()) if kind == GGUFValueType.STRING else GGUFReader.gguf_scalar_to_np[kind]().nbytes

    entries = sum(12 + len(key.encode()) + size(own.value, own.type, own.sub_type) for key, own in metadata.items())
    return 24 + entries + sum(24 + len(name) + 8 * dimensions for name, dimensions in tensors.items())
