"""The families that are written for mlx-lm, each of which a test loads there, and what it calls their tensors."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from zssvd_pl.errors import require

_WITHOUT = "The recipe gguf writes nearly any family, and llama.cpp and Ollama run on a Mac too."


@dataclass(frozen=True)
class MLXFamily:
    """mlx-lm renames only some of a checkpoint's tensors as it loads them, so they are written under their final names.

    Attributes:
        renamed: Patterns in transformers' names, with what stands for each.
        shifted_norms: The pattern of the norms that add 1 to their weight in transformers, and not in mlx-lm.
        ropes: The kinds of RoPE scaling that it computes as transformers does. It would pass over some others.
        activation: The one that it computes, whatever the config says.
        model_type: Where mlx-lm knows it only as the text model within this one.
        slides: It keeps to the sliding windows.
    """

    renamed: Mapping[str, str] = field(default_factory=dict)
    shifted_norms: str = ""
    ropes: tuple[str, ...] = ("linear", "llama3", "yarn")
    activation: str = "silu"
    model_type: str = ""
    slides: bool = False

    def name_of(self, name: str) -> str:
        for pattern, theirs in {r"\.experts(?=\.)": ".switch_mlp", **self.renamed}.items():
            name = re.sub(pattern, theirs, name)
        return name

    def shift_of(self, name: str) -> float:
        return float(bool(self.shifted_norms and re.search(self.shifted_norms, name)))


_PLAIN, _UNSCALED = MLXFamily(), MLXFamily(ropes=())
_GEMMA = MLXFamily(activation="gelu_pytorch_tanh", slides=True)
_WRAPPED = {r"^model\.(language_model\.)?": "language_model.model.", r"^lm_head": "language_model.lm_head"}
_NEXT = MLXFamily(shifted_norms=r"(layernorm|(model|self_attn)\.([qk]_)?norm)\.weight$")
_QWEN_3_5 = replace(_NEXT, renamed=_WRAPPED)
FAMILIES = {  # by transformers' model type
    **dict.fromkeys(("llama", "mistral", "smollm3", "qwen2", "qwen3", "granite", "olmo2", "olmoe"), _PLAIN),
    **dict.fromkeys(("qwen2_moe", "qwen3_moe", "glm4_moe"), _UNSCALED),
    "mixtral": replace(_UNSCALED, renamed={r"\.mlp\.": ".block_sparse_moe."}),
    "granitemoe": replace(_PLAIN, renamed={r"\.router\.(layer\.)?": ".router.layer."}),
    "phi3": MLXFamily(ropes=("longrope",)),
    "gpt2": MLXFamily({r"^transformer\.": "model."}, activation="gelu_new"),
    "gemma2": replace(_GEMMA, ropes=(), slides=False),
    "gemma3_text": _GEMMA,
    "gemma3": replace(_GEMMA, renamed=_WRAPPED),
    "qwen3_next": _NEXT,
    "qwen3_5": _QWEN_3_5,
    "qwen3_5_moe": _QWEN_3_5,
    "qwen3_5_text": replace(_QWEN_3_5, model_type="qwen3_5"),
    "qwen3_5_moe_text": replace(_QWEN_3_5, model_type="qwen3_5_moe"),
}


def mlx_family(config: Any) -> MLXFamily:
    """Refuses a model that mlx-lm would load, and then compute otherwise."""
    kind, text = config.model_type, config.get_text_config()
    require(kind in FAMILIES, f"MLX folders are not written for {kind}, only for {', '.join(FAMILIES)}. {_WITHOUT}")
    family, names = FAMILIES[kind], ("hidden_activation", "activation_function", "hidden_act")
    activation = next(getattr(text, name) for name in names if hasattr(text, name))
    require(activation == family.activation, f"mlx-lm computes {kind} without its {activation}. {_WITHOUT}")
    rope = rope_of(text).get("rope_type", "default")
    require(rope in ("default", *family.ropes), f"mlx-lm computes {kind} without its {rope} RoPE. {_WITHOUT}")
    return family


def rope_of(config: Any, layers: str = "full_attention") -> dict[str, Any]:
    rope = getattr(config, "rope_parameters", None) or {}
    return dict(rope.get(layers, rope))
