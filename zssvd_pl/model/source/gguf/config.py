"""The transformers config that a GGUF file of one of our families describes."""

from typing import Any

from transformers import AutoConfig

from zssvd_pl.errors import require
from zssvd_pl.model.source.gguf.architectures import ARCHITECTURES
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.rope import rope_parameters_of
from zssvd_pl.portable.families_zssvd import FAMILIES

_ATTRIBUTES = {
    "context_length": "max_position_embeddings",
    "embedding_length": "hidden_size",
    "block_count": "num_hidden_layers",
    "attention.head_count": "num_attention_heads",
    "expert_used_count": "num_experts_per_tok",
    "expert_feed_forward_length": "moe_intermediate_size",
}
_TOKENS = {"bos": "bos_token_id", "eos": "eos_token_id", "padding": "pad_token_id"}


def model_type_of(files: GGUFFiles) -> str | None:
    """None for an architecture that is not one of ours."""
    if files.architecture == "llama" and files.get("llama.expert_count"):
        return "mixtral"
    return next((name for name, family in FAMILIES.items() if family.gguf == files.architecture), None)


def config_of(files: GGUFFiles, model_type: str) -> Any:
    settings, architecture = files.settings(), ARCHITECTURES[files.architecture]
    for key in (
        "context_length",
        "embedding_length",
        "feed_forward_length",
        "block_count",
        "attention.head_count",
        architecture.norm_epsilon[0],
    ):
        require(key in settings, f"{files.paths[0]} does not state its {key}; fetch it again.")
    varying = [key for key, value in settings.items() if isinstance(value, list)]
    require(not varying, f"transformers' {model_type} cannot have a {min(varying, default='')} for each block.")
    values = {attribute: settings[key] for key, attribute in _ATTRIBUTES.items() if key in settings}
    values |= {attribute: files.get(f"tokenizer.ggml.{key}_token_id") for key, attribute in _TOKENS.items()}
    values[architecture.norm_epsilon[1]] = settings[architecture.norm_epsilon[0]]
    values["vocab_size"] = int(files.tensors["token_embd.weight"].shape[0])
    values["tie_word_embeddings"] = "output.weight" not in files.tensors
    values["intermediate_size" if architecture.ropes else "n_inner"] = settings["feed_forward_length"]
    if architecture.ropes:
        heads = settings["attention.head_count"]
        values["num_key_value_heads"] = settings.get("attention.head_count_kv", heads)
        values["head_dim"] = settings.get("attention.key_length", settings["embedding_length"] // heads)
        values["rope_parameters"] = rope_parameters_of(files, values["head_dim"])
        require(
            model_type == "phi3" or "partial_rotary_factor" not in values["rope_parameters"],
            f"transformers' {model_type} cannot rotate only a part of each head, as {files.paths[0]} does.",
        )
    return AutoConfig.for_model(model_type, **values | _OWN.get(model_type, lambda *_: {})(files, values))


def _llama(files: GGUFFiles, values: dict[str, Any]) -> dict[str, Any]:
    biased = {name.split(".")[-2].partition("_")[0] for name in files.tensors if name.endswith(".bias")}
    return {"attention_bias": "attn" in biased, "mlp_bias": "ffn" in biased}


def _experts(files: GGUFFiles, values: dict[str, Any]) -> dict[str, Any]:
    if files.architecture == "llama":
        return {"num_local_experts": files.settings()["expert_count"]}
    width = int(files.tensors["blk.0.ffn_down_exps.weight"].shape[-1])
    return {"num_experts": files.settings()["expert_count"], "moe_intermediate_size": width, "norm_topk_prob": True}


def _gemma(files: GGUFFiles, values: dict[str, Any]) -> dict[str, Any]:
    """With llama.cpp's defaults. It scales attention by the head's size, but for the largest model."""
    settings, second = files.settings(), files.architecture == "gemma2"
    largest = values["num_hidden_layers"] == (46 if second else 62)
    scalar = values["hidden_size"] // values["num_attention_heads"] if largest else values["head_dim"]
    found = {
        "query_pre_attn_scalar": scalar,
        "attn_logit_softcapping": settings.get("attn_logit_softcapping", 50.0) if second else None,
        "final_logit_softcapping": settings.get("final_logit_softcapping", 30.0 if second else None) or None,
        "sliding_window": settings.get("attention.sliding_window") or 4096,
    }
    if second:
        return found
    local = {"rope_type": "default", "rope_theta": settings.get("rope.freq_base_swa", 1e4)}
    found["rope_parameters"] = {"full_attention": values["rope_parameters"], "sliding_attention": local}
    return found | {"sliding_window_pattern": 6 if settings.get("attention.sliding_window") else 1}


def _phi3(files: GGUFFiles, values: dict[str, Any]) -> dict[str, Any]:
    settings = files.settings()
    return {
        "original_max_position_embeddings": settings.get("rope.scaling.original_context_length")
        or values["max_position_embeddings"],
        "sliding_window": settings.get("attention.sliding_window") or None,
    }


_OWN = {"llama": _llama, "mixtral": _experts, "qwen3_moe": _experts, "phi3": _phi3}
_OWN |= {"gemma2": _gemma, "gemma3_text": _gemma}
