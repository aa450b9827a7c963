"""How mlx-lm's view of each architecture differs from transformers'. A test loads each there."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from zssvd_pl.errors import Loss, require
from zssvd_pl.export import honouring
from zssvd_pl.export.older_keys import rope_of
from zssvd_pl.portable.families_zssvd import FAMILIES, family_of

WRITTEN = [name for name, family in FAMILIES.items() if family.mlx] + ["gemma3", "qwen3_5", "qwen3_5_moe"]

_WITHOUT = "The recipe gguf writes nearly any family, and llama.cpp and Ollama run on a Mac too."
_EVERYWHERE = honouring.SIZES | honouring.EXPERTS | honouring.ROPE | {"beta_fast", "beta_slow"}
_ACTIVATIONS = ("hidden_activation", "activation_function", "hidden_act")


@dataclass(frozen=True)
class MLXFamily:
    """mlx-lm renames only some of a checkpoint's tensors as it loads them, so they are written under their final names.

    Attributes:
        honoured: The settings that it reads, beyond the sizes. It takes any other to be as `assumed`, or its default.
        renamed: Patterns in transformers' names, with what stands for each.
        shifted_norms: The pattern of the norms that add 1 to their weight in transformers, and not in mlx-lm.
        ropes: The kinds of RoPE scaling that it computes as transformers does. It would pass over some others.
        activation: The one that it computes, whatever the config says.
        model_type: Where mlx-lm knows it only as the text model within this one.
    """

    honoured: str = ""
    assumed: Mapping[str, Any] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    shifted_norms: str = ""
    ropes: tuple[str, ...] = ("linear", "llama3", "yarn")
    activation: str = "silu"
    model_type: str = ""

    def name_of(self, name: str) -> str:
        for pattern, theirs in {r"\.experts(?=\.)": ".switch_mlp", **self.renamed}.items():
            name = re.sub(pattern, theirs, name)
        return name

    def shift_of(self, name: str) -> float:
        return float(bool(self.shifted_norms and re.search(self.shifted_norms, name)))

    def losses(self, model: Any) -> Iterator[Loss]:
        known, rope = {*_EVERYWHERE, *_ACTIVATIONS, *self.honoured.split()}, rope_of(model.config.get_text_config())
        yield from honouring.passed_over(model, "mlx-lm", known.__contains__, self.assumed)
        if (
            model.config.model_type == "glm4_moe"
            and model.config.num_experts_per_tok == 1
            and model.config.norm_topk_prob
        ):
            yield Loss("mlx-lm does not normalise the weight of a lone expert, so there it differs.", "norm_topk_prob")
        yield from honouring.without_short_factor(rope, "mlx-lm")


_LLAMA = "head_dim attention_bias mlp_bias"
_GRANITE = "attention_bias mlp_bias embedding_multiplier logits_scaling residual_multiplier attention_multiplier"
_SPARSE = "norm_topk_prob decoder_sparse_step mlp_only_layers"
_GLM = "n_shared_experts n_routed_experts routed_scaling_factor n_group topk_group first_k_dense_replace use_qk_norm"
_DELTA = f"head_dim attention_bias {honouring.DELTA_NET}"
_TIED, _UNTIED = {"tie_word_embeddings": True}, {"tie_word_embeddings": False}
_GEMMA = MLXFamily("head_dim query_pre_attn_scalar sliding_window", activation="gelu_pytorch_tanh")
_WRAPPED = {r"^model\.(language_model\.)?": "language_model.model.", r"^lm_head": "language_model.lm_head"}
_NEXT = MLXFamily(f"{_DELTA} {_SPARSE}", shifted_norms=r"(layernorm|(model|self_attn)\.([qk]_)?norm)\.weight$")
_MODULES = {  # by the name of mlx-lm's
    "llama": MLXFamily(_LLAMA),
    "smollm3": MLXFamily(f"{_LLAMA} no_rope_layers"),
    "qwen2": MLXFamily(),
    "qwen3": MLXFamily("head_dim"),
    "granite": MLXFamily(_GRANITE),
    "olmo2": MLXFamily("head_dim attention_bias"),
    "olmoe": MLXFamily("head_dim attention_bias norm_topk_prob"),
    "qwen2_moe": MLXFamily(assumed=_UNTIED, ropes=()),
    "qwen3_moe": MLXFamily(f"head_dim {_SPARSE}", ropes=()),
    "glm4_moe": MLXFamily(f"{_GLM} head_dim attention_bias norm_topk_prob partial_rotary_factor", _UNTIED, ropes=()),
    "mixtral": MLXFamily(renamed={r"\.mlp\.": ".block_sparse_moe."}, ropes=()),
    "granitemoe": MLXFamily(_GRANITE, renamed={r"\.router\.(layer\.)?": ".router.layer."}),
    "phi3": MLXFamily("partial_rotary_factor short_factor long_factor", {"factor": None}, ropes=("longrope",)),
    "gpt2": MLXFamily("", _TIED, {r"^transformer\.": "model."}, activation="gelu_new"),
    "gemma2": MLXFamily(
        "head_dim query_pre_attn_scalar attn_logit_softcapping final_logit_softcapping layer_types",
        _TIED,
        ropes=(),
        activation=_GEMMA.activation,
    ),
    "gemma3_text": _GEMMA,
    "qwen3_next": _NEXT,
    "qwen3_5": replace(_NEXT, renamed=_WRAPPED, model_type="qwen3_5"),
    "qwen3_5_moe": replace(_NEXT, renamed=_WRAPPED, model_type="qwen3_5_moe"),
}


def mlx_family(config: Any) -> MLXFamily:
    """Refuses a model that mlx-lm would load, and then compute otherwise."""
    kind, text = config.model_type, config.get_text_config()
    require(kind in WRITTEN, f"MLX folders are not written for {kind}, only for {', '.join(WRITTEN)}. {_WITHOUT}")
    family = _MODULES[family_of(text.model_type).mlx]
    activation = next(getattr(text, name) for name in _ACTIVATIONS if hasattr(text, name))
    require(activation == family.activation, f"mlx-lm computes {kind} without its {activation}. {_WITHOUT}")
    rope = rope_of(text).get("rope_type", "default")
    require(rope in ("default", *family.ropes), f"mlx-lm computes {kind} without its {rope} RoPE. {_WITHOUT}")
    return family if text is config else replace(family, renamed=_WRAPPED, model_type="")
