"""llama.cpp's architectures, and how its view of each differs from transformers'."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from zssvd_pl.errors import require
from zssvd_pl.portable.families_zssvd import FAMILIES, family_of

OTHER_WAY = "Compress it for transformers or vLLM, or give llama.cpp's own converter as --model.gguf_template."

Settings = dict[str, int | float | str]  # by their key after the architecture's name

_SILU: dict[str, tuple[Any, ...]] = {"hidden_act": ("silu", "swish")}
_GELU = ("gelu_pytorch_tanh", "gelu_new", "gelu_fast")


@dataclass(frozen=True)
class Architecture:
    """What a file needs beyond the settings and the tensor names that all architectures have.

    Attributes:
        settings: Those of a config that only this one has.
        assumed: What llama.cpp computes whatever the file says: the values that fit, by the config's attribute.
        ropes: The kinds of rotary positions that it has there; none if it has none.
        interleaved: Within each head of q and k, the two halves of the rows alternate.
        honoured: The further settings that reach it, beyond the sizes.
    """

    name: str
    settings: Callable[[Any], Settings] = lambda config: {}
    assumed: Callable[[Any], Mapping[str, tuple[Any, ...]]] = lambda config: _SILU
    ropes: tuple[str, ...] = ("default", "linear", "yarn")
    interleaved: bool = False
    honoured: tuple[str, ...] = ()
    norm_epsilon: tuple[str, str] = ("attention.layer_norm_rms_epsilon", "rms_norm_eps")  # its key, and its attribute


def head_size(config: Any) -> int:
    return int(getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads)


def _whole_heads(config: Any) -> dict[str, tuple[Any, ...]]:
    return _SILU | {"head_dim": (None, config.hidden_size // config.num_attention_heads)}


def _experts(config: Any) -> Settings:
    if not (count := getattr(config, "num_local_experts", None) or getattr(config, "num_experts", None)):
        return {}
    width = getattr(config, "moe_intermediate_size", None)
    settings: Settings = {"expert_count": count, "expert_used_count": config.num_experts_per_tok}
    return settings | ({"expert_feed_forward_length": width} if width else {})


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


_NO_BIAS = _SILU | {"attention_bias": (False,)}
_ALL_SPARSE: dict[str, tuple[Any, ...]] = {
    "norm_topk_prob": (True,),
    "decoder_sparse_step": (1,),
    "mlp_only_layers": (None, []),
}
_GPT2 = {"activation_function": _GELU, "scale_attn_weights": (True,), "scale_attn_by_inverse_layer_idx": (False,)}
_ARCHITECTURES = [
    Architecture(
        "llama",
        _experts,
        ropes=("default", "linear", "yarn", "llama3"),
        interleaved=True,
        honoured=("attention_bias", "mlp_bias"),
    ),
    Architecture("qwen2", assumed=_whole_heads),
    Architecture("qwen3", assumed=lambda config: _NO_BIAS),
    Architecture("qwen3moe", _experts, lambda config: {**_NO_BIAS, **_ALL_SPARSE}),
    Architecture(
        "gemma2",
        _gemma,
        lambda config: (
            _gemma_assumed(2, 46, tie_word_embeddings=(True,))(config)
            | {name: (getattr(config, name) or 50.0,) for name in ("attn_logit_softcapping", "final_logit_softcapping")}
        ),
        honoured=("sliding_window",),
    ),
    Architecture("gemma3", _gemma, _gemma_assumed(6, 62), honoured=("sliding_window", "final_logit_softcapping")),
    Architecture(
        "phi3",
        lambda config: {"attention.sliding_window": config.sliding_window or 0},
        _whole_heads,
        ("default", "longrope"),
        honoured=("partial_rotary_factor", "short_factor", "long_factor", "attention_factor"),
    ),
    Architecture(
        "gpt2",
        assumed=lambda config: _GPT2,
        ropes=(),
        norm_epsilon=("attention.layer_norm_epsilon", "layer_norm_epsilon"),
    ),
]
ARCHITECTURES = {architecture.name: architecture for architecture in _ARCHITECTURES}
_WITH_VISION = ("gemma3",)  # the file gets their language model


def _language_config(config: Any) -> Any:
    return config.get_text_config() if config.model_type in _WITH_VISION else config


def is_described(config: Any) -> bool:
    """Whether we write the model's family without llama.cpp's converter."""
    return bool(family_of(_language_config(config).model_type).gguf)


def architecture_of(whole_config: Any) -> Architecture:
    """For a model that `is_described`."""
    config = _language_config(whole_config)
    architecture = ARCHITECTURES[FAMILIES[config.model_type].gguf]
    for name, values in architecture.assumed(config).items():
        value = getattr(config, name, None)
        require(
            value in values,
            f"llama.cpp takes {name} to be {values[-1]} in {config.model_type} models, and here it is {value}. "
            "Compress it for transformers or vLLM.",
        )
    return architecture
