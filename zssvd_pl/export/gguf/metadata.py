"""The header of a GGUF file: the model's settings and its tokenizer, or those of a source that is such a file."""

from collections.abc import Callable, Mapping
from typing import Any

from gguf import GGUFReader, GGUFValue, GGUFValueType

from zssvd_pl.errors import require
from zssvd_pl.export.gguf.general import general_metadata, name_for
from zssvd_pl.export.gguf.special_tokens import chat_templates, special_tokens_of, template_metadata
from zssvd_pl.export.gguf.tokenizer import vocabulary_of
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.gguf.architectures import Architecture, Settings, head_size
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.rope import rope_of

Metadata = dict[str, GGUFValue]

_TYPES = {bool: GGUFValueType.BOOL, int: GGUFValueType.UINT32, float: GGUFValueType.FLOAT32, str: GGUFValueType.STRING}
_NOT_CARRIED = ("GGUF.", "split.", "quantize.", "general.architecture", "general.alignment", "general.file_type")


def typed(value: Any) -> GGUFValue:
    if not isinstance(value, list):
        return GGUFValue(value, _TYPES[type(value)])
    kind = GGUFValueType.INT32 if value and type(value[0]) is int else _TYPES[type(value[0]) if value else str]
    return GGUFValue(value, GGUFValueType.ARRAY, kind)


def model_metadata(
    source: SourceModel, model: Any, architecture: Architecture, shapes: dict[str, tuple[int, ...]]
) -> Metadata:
    """All but the tokenizer and the file's type, given the tensors' `shapes`. `model` may be the source's skeleton."""
    if files := source.gguf_files:
        theirs, path = files.architecture, files.paths[0]
        require(
            theirs == architecture.name, f"{path} is a {theirs} model, which is not written; start from its folder."
        )
        return carried_over(files)
    config = model.config.get_text_config()
    settings = _common(config, architecture) | {"vocab_size": shapes["token_embd.weight"][0]}
    settings |= rope_of(config, architecture)[0] | architecture.settings(config)
    settings[architecture.norm_epsilon[0]] = float(getattr(config, architecture.norm_epsilon[1]))
    named = {f"{architecture.name}.{key}": typed(value) for key, value in settings.items()}
    return _opening(architecture.name) | general_metadata(source, model, shapes) | named


def with_tokenizer(metadata: Metadata, source: SourceModel, model: Any, notice: Callable[[str], None]) -> Metadata:
    if source.gguf_files:
        return metadata
    found = vocabulary_of(source.tokenizer, len(model.get_input_embeddings().weight), source.reader)
    found |= special_tokens_of(source, model, found["tokens"], notice)
    plain = {f"tokenizer.ggml.{key}": value for key, value in found.items()} | template_metadata(chat_templates(source))
    plain["general.name"] = name_for(metadata["general.name"].value, source.tokenizer, found["tokens"], notice)
    return metadata | {key: typed(value) for key, value in plain.items()}


def _common(config: Any, architecture: Architecture) -> Settings:
    """A config may hold keys of another family, which transformers passes over."""
    heads = config.num_attention_heads
    if architecture.ropes:
        inner, shared, size = config.intermediate_size, config.num_key_value_heads or heads, head_size(config)
    else:
        inner, shared, size = config.n_inner or 4 * config.hidden_size, heads, config.hidden_size // heads
    return {
        "context_length": config.max_position_embeddings,
        "embedding_length": config.hidden_size,
        "block_count": config.num_hidden_layers,
        "feed_forward_length": inner,
        "attention.head_count": heads,
        "attention.head_count_kv": shared,
        "attention.key_length": size,
        "attention.value_length": size,
    }


def carried_over(files: GGUFFiles) -> Metadata:
    """All that still holds once the matrices are replaced."""
    fields = {
        key: GGUFValue(field.contents(), field.types[0], field.types[-1] if len(field.types) > 1 else None)
        for key, field in files.fields.items()
        if not key.startswith(_NOT_CARRIED) and field.types != [GGUFValueType.ARRAY]  # the library writes no empty one
    }
    return _opening(files.architecture) | fields


def _opening(architecture: str) -> Metadata:
    return {"general.architecture": typed(architecture), "general.quantization_version": typed(2)}


def header_size(metadata: Mapping[str, GGUFValue], tensors: Mapping[str, int]) -> int:
    """Before its padding, given each tensor's number of dimensions."""

    def size(value: Any, kind: GGUFValueType, inner: GGUFValueType | None = None) -> int:
        if kind == GGUFValueType.ARRAY:
            return 12 + sum(size(item, inner or GGUFValueType.STRING) for item in value)
        return 8 + len(value.encode()) if kind == GGUFValueType.STRING else GGUFReader.gguf_scalar_to_np[kind]().nbytes

    entries = sum(
        12 + len(key.encode()) + size(entry.value, entry.type, entry.sub_type) for key, entry in metadata.items()
    )
    return 24 + entries + sum(24 + len(name) + 8 * dimensions for name, dimensions in tensors.items())
