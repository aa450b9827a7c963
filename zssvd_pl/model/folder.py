"""Building, saving and loading the compressed model as a Hugging Face folder."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer
from transformers.pytorch_utils import Conv1D

from zssvd_pl.errors import require
from zssvd_pl.model.dense import locate, reading, shallow_copy
from zssvd_pl.portable import modeling_zssvd
from zssvd_pl.portable.layouts_zssvd import Form, Layout, layout_of
from zssvd_pl.runtime.files import atomic

Forms = dict[str, Form]  # by the layer's name

_HUB_OPTIONS = ("gguf_file", "revision", "token", "cache_dir", "subfolder", "local_files_only")


def compressed_model(source: Any, forms: Forms, tensors: Mapping[str, Tensor]) -> Any:
    """The source model with its targets swapped for the given tensors. It shares the source's other weights."""
    model = shallow_copy(source)
    model.__class__ = modeling_zssvd.compressed_class(source.__class__)
    version = max((Layout.known[form["layout"]].format_version for form in forms.values()), default=1)
    model.config.zssvd = {"format_version": version, "layers": forms}
    modeling_zssvd.swap_layers(model, forms)
    model.load_state_dict(tensors, strict=False, assign=True)
    if any("tied" in form for form in forms.values()):
        model.tie_weights()
    return model.eval()


def expanded_model(source: Any, forms: Forms, tensors: Mapping[str, Tensor]) -> Any:
    """The stock architecture with the factors multiplied out."""
    model = shallow_copy(source)
    for name, form in forms.items():
        layer = model.get_submodule(name)
        dense = layer.weight.data.T if isinstance(layer, Conv1D) else layer.weight.data
        layout = layout_of(len(dense), dense.shape[1], form)
        weight = layout.product({key: tensors[f"{name}.{key}"] for key in layout.shapes()}).to(dense.dtype)
        layer.weight.data = (weight.T if isinstance(layer, Conv1D) else weight).contiguous()
    return model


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
    path, hub = locate(name_or_path, {key: kwargs.pop(key, None) for key in _HUB_OPTIONS})
    hub["trust_remote_code"] = trust_remote_code
    options = hub | kwargs
    with reading(f"the model {name_or_path}"):
        config = AutoConfig.from_pretrained(path, **hub)
        if hasattr(config, "zssvd"):
            return modeling_zssvd.ZSSVDForCausalLM.from_pretrained(path, config=config, **options)
        require(not compressed_only, f"{name_or_path} is not a compressed model; give the `model` folder of a run.")
        return AutoModelForCausalLM.from_pretrained(path, **options)


def load_tokenizer(name_or_path: str, trust_remote_code: bool = False, revision: str | None = None) -> Any:
    path, options = locate(name_or_path, {"revision": revision})
    with reading(f"the tokenizer of {name_or_path}"):
        return AutoTokenizer.from_pretrained(path, trust_remote_code=trust_remote_code, **options)
