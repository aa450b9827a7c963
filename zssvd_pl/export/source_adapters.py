"""A LoRA that was trained on the source, for an export whose column scales are folded into the layers before them."""

import json
import re
from collections.abc import Mapping
from pathlib import Path

from safetensors.torch import load_file, save, save_file
from torch import Tensor

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.export.fold_scales import Folding, scaled_rows
from zssvd_pl.model.source.dense import reader_of, reading
from zssvd_pl.runtime.files import atomic, is_vacant

ENDING = ".scales"  # a safetensors file, under a name that no runtime loads
IN_A_FOLDER = f"adapters{ENDING}"

_PART = re.compile(r"(?:base_model\.model\.)?(.*?)\.(lora_A\.weight|lora_B\.weight|lora_B\.bias|lora_embedding_[AB])")


def remark_on(folded: Mapping[str, Tensor], rotated: bool) -> str:
    if rotated:
        return " It is rotated, so no adapter of the source fits it."
    return " A LoRA of the source must first go through `zssvd adapter`, as channels are scaled here." if folded else ""


def scales_file(folding: Folding, folded: Mapping[str, Tensor]) -> bytes:
    """By each layer, the factors on its `inputs` and on its last `outputs`."""
    found = {f"{name}.outputs": factors for name, factors in folded.items()}
    found |= {f"{name}.inputs": folded[producer] for name, producer in folding.producers.items() if producer in folded}
    return save({name: factors.float().cpu().clone() for name, factors in found.items()})


def adapter(adapter: str, model: str, output: str) -> None:
    """Convert a LoRA that was trained on the source, so that it fits a folder for vLLM or MLX, or a GGUF file.

    Args:
        adapter: A PEFT folder or hub id.
        model: The folder or the .gguf file that it is to be used with.
        output: The PEFT folder to create.
    """
    place, out = Path(model).expanduser(), Path(output).expanduser()
    file = (
        place / IN_A_FOLDER if place.is_dir() else place.with_name(re.sub(r"(-\d+-of-\d+)?\.gguf$", ENDING, place.name))
    )
    require(
        file.is_file() and file != place,
        f"There is no {file}. Fetch it too; a model that has none needs no conversion.",
    )
    require(is_vacant(out), f"{out} exists; choose a new --output.")
    with reading(f"the adapter {adapter}"):
        source = reader_of(adapter, {}, merged=False)
        settings, weights = source.json("adapter_config.json"), source.file("adapter_model.safetensors")
        require(weights and settings.get("peft_type") == "LORA", f"{adapter} is no LoRA in PEFT's safetensors format.")
        scales = {_key(name): factors for name, factors in load_file(file).items()}
        tensors = {name: _converted(name, tensor, scales) for name, tensor in load_file(str(weights)).items()}
    with atomic(out) as partial:
        partial.mkdir()
        save_file(tensors, partial / "adapter_model.safetensors", {"format": "pt"})
        settings["base_model_name_or_path"] = None  # so that nothing loads it onto the source
        (partial / "adapter_config.json").write_text(json.dumps(settings, indent=2), encoding="utf-8")


def _key(name: str) -> str:
    """Versions of transformers differ in the order of these."""
    return ".".join(part for part in name.split(".") if part not in ("model", "language_model"))


def _converted(name: str, tensor: Tensor, scales: Mapping[str, Tensor]) -> Tensor:
    if not (match := _PART.fullmatch(name)):
        require(
            not re.search(r"\.\d+\.", name),
            f"The adapter has {name}, which is no plain LoRA; give it to `zssvd compress` as the model.",
        )
        return tensor
    layer, side = _key(match[1]), "inputs" if "_A" in match[2] else "outputs"
    if ".experts" in layer and any(".slices." in one for one in scales):
        raise ZSSVDError("An adapter of experts is not converted; give it to `zssvd compress` as the model.")
    if (factors := scales.get(f"{layer}.{side}")) is None:
        return tensor
    width = tensor.shape[-1 if side == "inputs" else 0]
    require(
        width in (len(factors), 2 * len(factors)), f"{name} does not fit this model; is the adapter for its source?"
    )
    return (tensor.float() / factors if side == "inputs" else scaled_rows(tensor, factors)).to(tensor.dtype)
