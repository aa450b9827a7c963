"""Which models our vLLM plugin serves."""

from collections.abc import Mapping
from typing import Any

from .families_zssvd import FAMILIES
from .layout_zssvd import FORMAT_VERSION, Scheme, schemes_from_json

MODEL_TYPES = {name: family.plugin_embeddings for name, family in FAMILIES.items() if family.plugin}
OTHER_WAYS = "Use the recipe vllm, or `zssvd export --dense`."
_ELSEWHERE = {
    "ggml": "llama.cpp's blocks; run the model.gguf beside it there",
    "affine": "MLX's grids; run the folder `mlx` beside it there",
    "exl3": "exllamav3's codes; run the folder `exl3` beside it there",
    **dict.fromkeys(("fp4", "fp8"), "numbers that stock vLLM reads; serve the folder `vllm` beside it"),
}


def unservable_reason(config: Mapping[str, Any]) -> str:
    """Why the model with this config.json cannot be served, or nothing."""
    if "zssvd" not in config:
        return "This model was not exported by zssvd_pl; leave out --quantization zssvd."
    version, schemes, kind = config["zssvd"]["format_version"], config["zssvd"]["layers"], config["model_type"]
    if version > FORMAT_VERSION:
        return f"The model has format version {version}, newer than {FORMAT_VERSION}; upgrade zssvd_vllm."
    if kind not in MODEL_TYPES or "base_class" in config["zssvd"]:
        return f"zssvd_vllm cannot serve {kind} models, only {', '.join(MODEL_TYPES)}. {OTHER_WAYS}"
    if elsewhere := _ELSEWHERE.keys() & {scheme["layout"] for scheme in schemes.values()}:
        return f"This model is in {_ELSEWHERE[min(elsewhere)]}, or use the recipe mixed."
    if any(scheme.get("inner", scheme)["layout"] == "sliced" for scheme in schemes.values()):
        return "vLLM cannot serve SliceGPT's shortcuts; use transformers, or the recipe pruned."
    if "model.embed_tokens" in schemes and not MODEL_TYPES[kind]:
        return f"vLLM needs dense embeddings in {kind}; compress it with --model.storage.tables false."
    return ""


def servable_schemes(config: Mapping[str, Any]) -> dict[str, Scheme]:
    """The schemes by layer in a model's config.json, unless the model cannot be served."""
    if reason := unservable_reason(config):
        raise ValueError(reason)
    return schemes_from_json(config["zssvd"]["layers"])
