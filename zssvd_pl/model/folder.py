"""Building, saving and loading the compressed model as a Hugging Face folder."""

import math
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch import Tensor

from zssvd_pl.errors import require
from zssvd_pl.model.narrow import MARK
from zssvd_pl.model.source import unpacking
from zssvd_pl.model.source.architectures import auto_class, quantization_method, quantization_settings, stored_tensors
from zssvd_pl.model.source.dense import SourceModel, reader_of, reading, shallow_copy, stored_size
from zssvd_pl.model.source.gguf.reader import GGUFReader
from zssvd_pl.model.source.gguf.tensors import FLOATS
from zssvd_pl.model.source.readers import HUB_OPTIONS, loaded_whole
from zssvd_pl.model.structure.targets import stock_weight
from zssvd_pl.portable import modeling_zssvd
from zssvd_pl.portable.layers_zssvd import swap_layers
from zssvd_pl.portable.layout_zssvd import FORMAT_VERSION, Scheme, Schemes, layout_of, schemes_as_json
from zssvd_pl.runtime.cache import checksum
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import atomic
from zssvd_pl.runtime.progress import log


def compressed_model(source: Any, schemes: Schemes, tensors: Mapping[str, Tensor]) -> Any:
    """The source model with its targets swapped for the given tensors. It shares the source's other weights."""
    model = shallow_copy(source)
    model.__class__ = modeling_zssvd.compressed_class(source.__class__)
    model.config.zssvd = {"format_version": FORMAT_VERSION, "layers": schemes_as_json(schemes)}
    swap_layers(model, schemes)
    for name, tensor in tensors.items():
        layer, _, key = name.rpartition(".")
        model.get_submodule(layer).load_state_dict({key: tensor}, strict=False, assign=True)
    for name, weight in model.named_parameters():
        if ".slices." in name and name not in tensors:  # a view would keep the whole fused tensor, and not be saved
            weight.data = weight.data.clone()
    if any(scheme.tied for scheme in schemes.values()):
        model.tie_weights()
    return model.eval()


def expanded_model(source: Any, schemes: Schemes, tensors: Mapping[str, Tensor]) -> Any:
    """The stock architecture with the weights unpacked and multiplied out."""
    model = shallow_copy(source)
    for name in {_parameter_of(name, scheme) for name, scheme in schemes.items()}:
        model.get_parameter(name).data = model.get_parameter(name).data.clone()
    for name, scheme in schemes.items():
        weight = stock_weight(model, name, scheme.slice)
        layout = layout_of(len(weight), weight.shape[1], scheme)
        weight.copy_(layout.product({key: tensors[f"{name}.{key}"] for key in layout.shapes()}))
    return model


def _parameter_of(layer: str, scheme: Scheme) -> str:
    return f"{layer.rsplit('.', 3)[0]}.{scheme.slice[0]}" if scheme.slice else f"{layer}.weight"


def save(
    model: Any,
    source: SourceModel,
    card: str,
    folder: Path,
    verify: Callable[[Path], None],
    unused: Mapping[str, Tensor],
) -> None:
    """`verify` is given the folder before it appears. The `unused` tensors are saved beside the model's."""
    # A source may pair sampling settings with greedy decoding. transformers loads that but refuses to save it.
    generation, model.generation_config = model.generation_config, type(model.generation_config)()
    try:
        with atomic(folder) as partial:
            everything = {"state_dict": {**model.state_dict(), **unused}} if unused else {}
            model.save_pretrained(partial, max_shard_size="5GB", **everything)
            require_whole(partial, {**stored_tensors(model), **unused})
            finish_folder(partial, source, card)
            verify(partial)
    finally:
        model.generation_config = generation


def finish_folder(folder: Path, source: SourceModel, card: str) -> None:
    """Add what lies beside the weights and the config."""
    source.model.generation_config.to_json_file(folder / "generation_config.json")
    source.save_companions(folder)
    (folder / "README.md").write_text(card, encoding="utf-8", errors="backslashreplace")
    for weights in folder.glob("*.safetensors"):  # they are created for their owner's eyes only
        shutil.copymode(folder / "README.md", weights)


def require_whole(folder: Path, expected: Mapping[str, Tensor]) -> None:
    """Numbers are counted, as transformers may rename or regroup a stock model's tensors when it saves them."""
    written: dict[str, int] = {}
    for file in folder.glob("*.safetensors"):
        with HOST, safe_open(file, "pt") as tensors:
            written |= {name: math.prod(tensors.get_slice(name).get_shape()) for name in tensors.keys()}  # noqa: SIM118
            for name in expected.keys() & tensors.keys():
                found, right = tensors.get_tensor(name), expected[name].cpu()
                intact = found.shape != right.shape or checksum({name: found}) == checksum({name: right})
                require(intact, f"{name} did not read back as it was written; check the disk. Nothing else is lost.")
    require(
        sum(written.values()) >= sum(tensor.numel() for tensor in expected.values()),
        f"The export would lose tensors, such as {min(expected.keys() - written.keys(), default='one')}, so it is not "
        "written. The checkpoints are intact; please report this with the model's name.",
    )


def load_model(
    name_or_path: str,
    trust_remote_code: bool = False,
    compressed_only: bool = False,
    widen: bool = False,
    exact: bool = False,
    **kwargs: Any,
) -> Any:
    """Open a compressed or dense model. A compressed one is built by this package's code, never the folder's."""
    hub = {key: kwargs.pop(key, None) for key in HUB_OPTIONS} | {"trust_remote_code": trust_remote_code}
    reader = reader_of(name_or_path, hub)
    options = reader.arguments | {"use_kernels": False} | kwargs
    path = options.pop("pretrained_model_name_or_path")
    with reading(f"the model {name_or_path}"):
        config = reader.config()
        if hasattr(config, "zssvd"):
            options |= {"widen": widen, "exact": exact}
            return modeling_zssvd.ZSSVDForCausalLM.from_pretrained(path, config=config, **options)
        if compressed_only and hasattr(config, MARK):
            newer = getattr(config, MARK)["format_version"] > FORMAT_VERSION
            require(not newer, f"{name_or_path} has a format version newer than {FORMAT_VERSION}; upgrade zssvd_pl.")
            return loaded_whole(auto_class(config, name_or_path), name_or_path, path, config=config, **options)[0]
        require(not compressed_only, f"{name_or_path} is not a compressed model; give the `model` folder of a run.")
        if quantization_method(config) in unpacking.METHODS:  # transformers misreads some
            dtype = kwargs.get("dtype")
            return reader.model(auto_class(config, name_or_path), config, None if dtype == "auto" else dtype)[0].eval()
        return reader.as_stored(auto_class(config, name_or_path), config, kwargs.get("dtype", "auto"))


def load_on_host(name: str, trust_remote_code: bool, revision: str | None, **options: Any) -> Any:
    with HOST:
        return load_model(name, trust_remote_code, revision=revision, **options)


def load_to_score(name: str, trust_remote_code: bool, revision: str | None, **options: Any) -> Any:
    model = load_on_host(name, trust_remote_code, revision, **options)
    settings = quantization_settings(
        reader_of(name, {"revision": revision, "trust_remote_code": trust_remote_code}).config()
    )
    groups = (settings.get("config_groups") or {}).values()
    if settings.get("activation_scheme") or any(group.get("input_activations") for group in groups):
        log.warning("Notice: %s is scored without the rounding of its activations, which loses more.", name)
    return model


def load_tokenizer(name_or_path: str, trust_remote_code: bool = False, revision: str | None = None) -> Any:
    with reading(f"the tokenizer of {name_or_path}"):
        return reader_of(name_or_path, {"revision": revision, "trust_remote_code": trust_remote_code}).tokenizer()


def is_unpacked(name: str, trust_remote_code: bool, revision: str | None) -> bool:
    """Whether loading it gives plain weights, though its files have fewer bits."""
    reader = reader_of(name, {"revision": revision, "trust_remote_code": trust_remote_code})
    if isinstance(reader, GGUFReader):
        return any(tensor.kind not in FLOATS for tensor in reader.files.tensors.values())
    with reading(f"the model {name}"):
        return bool(quantization_method(reader.config()))


def size_of(name_or_path: str, model: Any, revision: str | None = None) -> int:
    """The bytes of a loaded model's tensors. One that may have been unpacked counts as its files."""
    reader = reader_of(name_or_path, {"revision": revision})
    packed = isinstance(reader, GGUFReader) or quantization_method(reader.config())
    return (packed and sum(file.stat().st_size for file in reader.weight_files())) or stored_size(model)
