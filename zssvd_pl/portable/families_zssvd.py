"""All that is known of model families by name. Compressing needs none of it; the runtimes do."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

# vLLM loads each of these sets of layers into one.
_FUSED = (
    ("q_proj", "k_proj", "v_proj"),
    ("gate_proj", "up_proj"),
    ("w1", "w3"),
    ("q_a_proj", "kv_a_proj_with_mqa"),
    ("in_proj_qkv", "in_proj_z"),
    ("in_proj_b", "in_proj_a"),
)
_ATTENTION = ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj", "self_attn.qkv_proj")
_MLP = ("mlp.gate_proj", "mlp.up_proj", "mlp.gate_up_proj")
_EXPERTS = ("gate_proj", "up_proj", "down_proj")


@dataclass(frozen=True)
class Family:
    """One that is not listed is still written for stock vLLM, but without experts or a packed head.

    Attributes:
        norms: Within a block, the norms whose outputs nothing reads but these layers; or else a probe finds them.
        norm_offset: What its norms add to their weight.
        experts: The names of each expert's gate, if it has one, and its up and down in a checkpoint.
        vllm_names: What stands for a part of a layer's name where vLLM looks up its scheme.
        vllm_dense: The part of a block whose layers vLLM cannot load packed.
        vllm_ignores: The settings that vLLM's own code for it does not read.
        vllm_symmetric: The layers whose zero points vLLM would not reorder with their rows.
        gguf: llama.cpp's name for the architecture, if we write that.
        mlx: The module of mlx-lm that runs it, if we write that.
        plugin: Our vLLM plugin serves it. vLLM reorders some architectures' weights as it loads them, and would skip
            that for ours without a word, so these are the ones that `make serve-check` compares with transformers.
        plugin_embeddings: vLLM lets a plugin hold its embeddings.
        fused_block: Its decoder layer's class, if that computes as Llama's does, so that our C code can stand in.
    """

    norms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    norm_offset: float = 0.0
    experts: tuple[str, ...] = ()
    vllm_names: Mapping[str, str] = field(default_factory=dict)
    vllm_dense: str = ""
    vllm_ignores: str = ""
    vllm_symmetric: tuple[str, ...] = ()
    gguf: str = ""
    mlx: str = ""
    plugin: bool = False
    plugin_embeddings: bool = True
    fused_block: str = ""


_LLAMA = Family({"input_layernorm": _ATTENTION, "post_attention_layernorm": _MLP})
_GEMMA = Family({"input_layernorm": _ATTENTION, "pre_feedforward_layernorm": _MLP}, norm_offset=1.0)
_GPT2 = Family({"ln_1": ("attn.c_attn",), "ln_2": ("mlp.c_fc",)})
_ROUTED, _LLAMA_ROUTED = Family(experts=_EXPERTS), replace(_LLAMA, experts=_EXPERTS)
_SERVED = replace(_LLAMA, plugin=True)
FAMILIES = {  # by transformers' model type
    "llama": replace(_SERVED, gguf="llama", mlx="llama", fused_block="LlamaDecoderLayer"),
    "mistral": replace(_SERVED, gguf="llama", mlx="llama", fused_block="MistralDecoderLayer"),
    "mixtral": replace(
        _SERVED,
        experts=("w1", "w3", "w2"),
        vllm_ignores="hidden_act",
        gguf="llama",
        mlx="mixtral",
        plugin_embeddings=False,
    ),
    "qwen2": replace(_SERVED, vllm_ignores="head_dim", gguf="qwen2", mlx="qwen2", fused_block="Qwen2DecoderLayer"),
    "qwen3": replace(_SERVED, gguf="qwen3", mlx="qwen3", fused_block="Qwen3DecoderLayer"),
    "qwen3_moe": replace(_SERVED, experts=_EXPERTS, gguf="qwen3moe", mlx="qwen3_moe"),
    "gemma2": replace(_GEMMA, gguf="gemma2", mlx="gemma2", plugin=True, plugin_embeddings=False),
    "gemma3_text": replace(
        _GEMMA, vllm_ignores="attn_logit_softcapping", gguf="gemma3", mlx="gemma3_text", plugin=True
    ),
    "phi3": replace(_SERVED, gguf="phi3", mlx="phi3"),
    "gpt2": replace(_GPT2, vllm_ignores="scale_attn_weights", gguf="gpt2", mlx="gpt2"),
    "granite": replace(_SERVED, mlx="granite"),
    "smollm3": Family(mlx="smollm3"),
    "olmo2": Family(mlx="olmo2"),
    "qwen2_5_vl_text": replace(_LLAMA, vllm_ignores="head_dim"),
    "qwen3_vl_text": _LLAMA,
    "qwen2_moe": replace(_LLAMA_ROUTED, vllm_ignores="head_dim qkv_bias", mlx="qwen2_moe"),
    "olmoe": replace(
        _LLAMA_ROUTED, vllm_ignores="head_dim hidden_act attention_bias clip_qkv norm_topk_prob", mlx="olmoe"
    ),
    "glm4_moe": replace(_LLAMA_ROUTED, mlx="glm4_moe"),
    **dict.fromkeys(
        ("deepseek_v2", "deepseek_v3", "glm4_moe_lite"),
        replace(_ROUTED, vllm_ignores="attention_bias mlp_bias rope_interleave"),
    ),
    "qwen3_next": replace(_ROUTED, vllm_ignores="attention_bias", mlx="qwen3_next"),
    "qwen3_5_text": Family(vllm_ignores="attention_bias", mlx="qwen3_5"),
    "qwen3_5_moe_text": replace(_ROUTED, vllm_ignores="attention_bias", mlx="qwen3_5_moe"),
    **dict.fromkeys(("qwen3_vl_moe_text", "gemma4_text"), _ROUTED),
    "granitemoe": replace(_ROUTED, vllm_ignores="head_dim hidden_act attention_bias", mlx="granitemoe"),
    "granitemoehybrid": replace(_ROUTED, vllm_names={"mamba.": "mixer."}),
    "falcon_h1": Family(vllm_names={"self_attn.": ""}, vllm_dense="mamba", vllm_ignores="attention_bias mlp_bias"),
    "jamba": replace(_ROUTED, vllm_dense="mamba"),
    "lfm2_moe": Family(experts=("w1", "w3", "w2")),
    "llama4_text": Family(vllm_symmetric=("q_proj", "k_proj")),
    "nemotron_h": Family(experts=_EXPERTS[1:]),
}


def family_of(model_type: str) -> Family:
    return FAMILIES.get(model_type, Family())


def fused_with(layer: str, modules: Collection[str]) -> list[str]:
    """All layers that vLLM loads into the same one."""
    parent, _, projection = layer.rpartition(".")
    names = next((names for names in _FUSED if projection in names), (projection,))
    return [name for name in (f"{parent}.{name}" for name in names) if name in modules] or [layer]
