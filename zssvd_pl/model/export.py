"""Building, saving and loading the compressed model as a Hugging Face folder."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from zssvd_pl.errors import require
from zssvd_pl.model import modeling_zssvd
from zssvd_pl.model.source import locate, reading, shallow_copy
from zssvd_pl.runtime.files import atomic

Forms = dict[str, dict[str, Any]]  # layer name -> layout, rank and bits

_HUB_OPTIONS = ("trust_remote_code", "gguf_file", "revision", "token", "cache_dir", "subfolder", "local_files_only")


def compressed_model(source: Any, forms: Forms, tensors: Mapping[str, Tensor]) -> Any:
    """The source model with its targets swapped for the given tensors. It shares the source's other weights."""
    model = shallow_copy(source)
    model.__class__ = modeling_zssvd.compressed_class(source.__class__)
    model.config.zssvd = {"format_version": modeling_zssvd.FORMAT_VERSION, "layers": forms}
    modeling_zssvd.swap_layers(model, forms)
    model.load_state_dict(tensors, strict=False, assign=True)
    return model.eval()


def expanded_model(source: Any, forms: Forms, tensors: Mapping[str, Tensor]) -> Any:
    """The stock architecture with the factors multiplied out."""
    model = shallow_copy(source)
    for name in forms:
        layer = model.get_submodule(name)
        weight = product(parts_of(name, tensors)).to(layer.weight.dtype)
        layer.weight.data = (weight if isinstance(layer, torch.nn.Linear) else weight.T).contiguous()
    return model


def parts_of(name: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {key.rpartition(".")[2]: tensor for key, tensor in tensors.items() if key.rpartition(".")[0] == name}


def product(parts: dict[str, Tensor]) -> Tensor:
    """The float32 matrix that a layer's tensors stand for."""
    first, *others = modeling_zssvd.matrices(parts, torch.float32)
    return others[0] @ first if others else first


def save(model: Any, tokenizer: Any, card: str, folder: Path) -> None:
    # A source may pair sampling settings with greedy decoding. transformers loads that but refuses to save it.
    generation, model.generation_config = model.generation_config, type(model.generation_config)()
    try:
        with atomic(folder) as partial:
            model.save_pretrained(partial, max_shard_size="5GB")
            generation.to_json_file(partial / "generation_config.json")
            tokenizer.save_pretrained(partial)
            (partial / "README.md").write_text(card, encoding="utf-8", errors="backslashreplace")
            for weights in partial.glob("*.safetensors"):  # they are created for their owner's eyes only
                shutil.copymode(partial / "README.md", weights)
    finally:
        model.generation_config = generation


def load_model(name_or_path: str, trust_remote_code: bool = False, compressed_only: bool = False, **kwargs: Any) -> Any:
    """Open a compressed or dense model. A compressed one is built by this package's code, never the folder's."""
    path, gguf = locate(name_or_path)
    options: dict[str, Any] = {**gguf, **kwargs, "trust_remote_code": trust_remote_code}
    hub = {key: value for key, value in options.items() if key in _HUB_OPTIONS}
    with reading(f"the model {name_or_path}"):
        config = AutoConfig.from_pretrained(path, **hub)
        if hasattr(config, "zssvd"):
            return modeling_zssvd.ZSSVDForCausalLM.from_pretrained(path, config=config, **options)
        require(not compressed_only, f"{name_or_path} is not a compressed model; give the `model` folder of a run.")
        return AutoModelForCausalLM.from_pretrained(path, **options)


def load_tokenizer(name_or_path: str, trust_remote_code: bool = False) -> Any:
    path, options = locate(name_or_path)
    with reading(f"the tokenizer of {name_or_path}"):
        return AutoTokenizer.from_pretrained(path, trust_remote_code=trust_remote_code, **options)
