"""The model families that llama.cpp and transformers both know, and how llama.cpp's view of each differs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from zssvd_pl.errors import require

OTHER_WAY = "Use --config mixed for transformers, or `zssvd export --dense` and llama.cpp's own converter."

Settings = dict[str, int | float | str]  # by their key after the architecture's name

_SILU: dict[str, tuple[Any, ...]] = {"hidden_act": ("silu", "swish")}
_GELU = ("gelu_pytorch_tanh", "gelu_new", "gelu_fast")


@dataclass(frozen=True)
class Family:
    """What a file needs beyond the settings and the tensor names that all families have.

    Attributes:
        architecture: llama.cpp's name for it.
        settings: Those of a config that are this family's own.
        assumed: What llama.cpp computes whatever the file says: the values that fit, by the config's attribute.
        ropes: The kinds of rotary positions that it has there; none if it has none.
        interleaved: Within each head of q and k, the two halves of the rows alternate.
        norm_offset: What is added to the norms' weights when they are stored.
    """

    architecture: str
    settings: Callable[[Any], Settings] = lambda config: {}
    assumed: Callable[[Any], Mapping[str, tuple[Any, ...]]] = lambda config: _SILU
    ropes: tuple[str, ...] = ("default", "linear", "yarn")
    interleaved: bool = False
    norm_offset: float = 0.0
    norm_epsilon: tuple[str, str] = ("attention.layer_norm_rms_epsilon", "rms_norm_eps")  # its key, and its attribute


def head_size(config: Any) -> int:
    return int(getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads)


def _whole_heads(config: Any) -> dict[str, tuple[Any, ...]]:
    return _SILU | {"head_dim": (None, config.hidden_size // config.num_attention_heads)}


def _experts(config: Any) -> Settings:
    count = getattr(config, "num_local_experts", None) or config.num_experts
    own = (
        {"expert_feed_forward_length": config.moe_intermediate_size} if hasattr(config, "moe_intermediate_size") else {}
    )
    return {"expert_count": count, "expert_used_count": config.num_experts_per_tok, **own}


def _gemma(config: Any) -> Settings:
    caps = {
        name: float(getattr(config, name, None) or 0) for name in ("attn_logit_softcapping", "final_logit_softcapping")
    }
    local = config.rope_parameters.get("sliding_attention", {})
    settings: Settings = {name: cap for name, cap in caps.items() if cap}
    settings |= {"rope.freq_base_swa": float(local["rope_theta"])} if local else {}
    return settings | {"attention.sliding_window": config.sliding_window}


def _gemma_assumed(period: int, largest: int, **more: tuple[Any, ...]) -> Callable[[Any], dict[str, tuple[Any, ...]]]:
    """llama.cpp scales attention by the head's size, but for the model with `largest` blocks."""

    def assumed(config: Any) -> dict[str, tuple[Any, ...]]:
        blocks = config.num_hidden_layers
        kinds = ["sliding_attention" if (block + 1) % period else "full_attention" for block in range(blocks)]
        scalar = config.hidden_size // config.num_attention_heads if blocks == largest else config.head_dim
        fixed = {"hidden_activation": _GELU, "attention_bias": (False,), "use_bidirectional_attention": (None, False)}
        return {**fixed, "layer_types": (kinds,), "query_pre_attn_scalar": (scalar,), **more}

    return assumed


_LLAMA = Family("llama", ropes=("default", "linear", "yarn", "llama3"), interleaved=True)
_NO_BIAS = _SILU | {"attention_bias": (False,)}
_ALL_SPARSE: dict[str, tuple[Any, ...]] = {
    "norm_topk_prob": (True,),
    "decoder_sparse_step": (1,),
    "mlp_only_layers": (None, []),
}
_GPT2 = {"activation_function": _GELU, "scale_attn_weights": (True,), "scale_attn_by_inverse_layer_idx": (False,)}
FAMILIES = {
    "llama": _LLAMA,
    "mistral": _LLAMA,
    "mixtral": Family("llama", _experts, interleaved=True),
    "qwen2": Family("qwen2", assumed=_whole_heads),
    "qwen3": Family("qwen3", assumed=lambda config: _NO_BIAS),
    "qwen3_moe": Family("qwen3moe", _experts, lambda config: {**_NO_BIAS, **_ALL_SPARSE}),
    "gemma2": Family(
        "gemma2",
        _gemma,
        lambda config: (
            _gemma_assumed(2, 46, tie_word_embeddings=(True,))(config)
            | {name: (getattr(config, name) or 50.0,) for name in ("attn_logit_softcapping", "final_logit_softcapping")}
        ),
        norm_offset=1,
    ),
    "gemma3_text": Family("gemma3", _gemma, _gemma_assumed(6, 62), norm_offset=1),
    "phi3": Family("phi3", lambda config: {"attention.sliding_window": 0}, _whole_heads, ("default", "longrope")),
    "gpt2": Family(
        "gpt2",
        assumed=lambda config: _GPT2,
        ropes=(),
        norm_epsilon=("attention.layer_norm_epsilon", "layer_norm_epsilon"),
    ),
}
_WITH_VISION = ("gemma3",)  # the file gets their language model


def family_of(whole_config: Any) -> Family:
    config = whole_config.get_text_config() if whole_config.model_type in _WITH_VISION else whole_config
    require(
        config.model_type in FAMILIES,
        f"A GGUF file is written for {', '.join(FAMILIES)} models, and this is {config.model_type}. {OTHER_WAY}",
    )
    family = FAMILIES[config.model_type]
    for name, values in family.assumed(config).items():
        value = getattr(config, name, None)
        require(
            value in values,
            f"llama.cpp takes {name} to be {values[-1]} in {config.model_type} models, and here it is {value}. Use "
            "--config mixed for transformers.",
        )
    return family
