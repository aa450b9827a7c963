"""The bytes that llama-quantize's recipes take, given an importance matrix.

A recipe is a type, and wider or narrower ones for some matrices. Its exceptions for single families are left out.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from zssvd_pl.model.source.gguf.tensors import tensor_bytes
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES


class Recipe(NamedTuple):
    """`others` has a type for a role, perhaps with a condition: see `_holds`. The first that holds counts."""

    usual: str
    others: Mapping[str, str] = {}


_LOWEST = {"head": "Q5_K", "v grouped": "Q4_K"}
_IQ2_SMALL = _LOWEST | {"embeddings": "Q2_K", "v": "Q2_K", "down early": "Q2_K"}
_IQ2_LARGE = _LOWEST | {"embeddings": "IQ3_S", "v": "IQ3_S", "down early": "IQ3_S", "o": "IQ3_S"}
_LIFTED = {"v lifted": "Q6_K", "down lifted": "Q6_K"}
RECIPES = {
    "IQ2_XXS": Recipe("IQ2_XXS", _IQ2_SMALL),
    "IQ2_XS": Recipe("IQ2_XS", _IQ2_SMALL),
    "IQ2_S": Recipe("IQ2_XS", _IQ2_LARGE),
    "IQ2_M": Recipe("IQ2_S", _IQ2_LARGE),
    "Q2_K_S": Recipe("Q2_K", {"v grouped": "Q4_K", "down early": "Q4_K"}),
    "Q2_K": Recipe("Q2_K", {"v grouped": "Q4_K", "v": "Q3_K", "down": "Q3_K", "o": "Q3_K"}),
    "IQ3_XXS": Recipe("IQ3_XXS", _LOWEST | {"embeddings": "IQ3_S", "qk": "IQ2_S", "o": "IQ3_S"}),
    "IQ3_XS": Recipe("IQ3_S", {"v grouped": "Q4_K", "qk": "IQ3_XXS", "up inner": "IQ3_XXS"}),
    "IQ3_S": Recipe("IQ3_S", {"v grouped": "Q4_K"}),
    "Q3_K_S": Recipe("Q3_K"),
    "IQ3_M": Recipe("IQ3_S", {"v": "Q4_K", "down early": "Q4_K", "o": "Q4_K"}),
    "Q3_K_M": Recipe("Q3_K", {"v 2": "Q5_K", "v": "Q4_K", "down earliest": "Q5_K", "down": "Q4_K", "o": "Q4_K"}),
    "Q3_K_L": Recipe("Q3_K", {"v": "Q5_K", "down": "Q5_K", "o": "Q5_K"}),
    "IQ4_XS": Recipe("IQ4_XS", {"v grouped": "Q5_K"}),
    "IQ4_NL": Recipe("IQ4_NL", {"v grouped": "Q5_K"}),
    "Q4_0": Recipe("Q4_0", {"down early": "Q4_1"}),
    "Q4_K_S": Recipe("Q4_K", {"v 4": "Q5_K", "down early": "Q5_K"}),
    "Q4_K_M": Recipe("Q4_K", _LIFTED),
    "Q5_K_S": Recipe("Q5_K"),
    "Q5_K_M": Recipe("Q5_K", _LIFTED),
    "Q6_K": Recipe("Q6_K"),
    "Q8_0": Recipe("Q8_0", {"head": "Q8_0"}),
}
_ROLES = {
    "v": r"(v_proj|qkv_proj|c_attn|query_key_value|in_proj_qkv)$",
    "qk": r"\b[qk]_proj$",
    "o": r"attn\.(o_proj|out_proj|c_proj|dense)$",
    "down": r"(down_proj|w2|fc2|mlp\.c_proj|dense_4h_to_h|output_linear)$",
    "up": r"(gate_proj|up_proj|w[13]|fc1|c_fc|dense_h_to_4h|input_linear)$",
}
_FOR_SHORT_ROWS = {"Q2_K": "Q4_0", "Q3_K": "Q4_0", "Q4_K": "Q5_0", "Q5_K": "Q5_1", "Q6_K": "Q8_0"}  # or else IQ4_NL


def recipe_bytes(name: str, targets: list[Target], blocks: list[str], config: Any) -> int:
    """Of these targets."""
    recipe, heads = RECIPES[name], getattr(config, "num_attention_heads", 1)
    grouped = heads >= 4 * (getattr(config, "num_key_value_heads", None) or heads)
    grouped |= name.startswith("IQ2") and any(target.experts >= 4 for target in targets)
    total = 0
    for target in targets:
        role, place = _role(target), blocks.index(target.block) if target.block else 0
        rules = ((*rule.partition(" ")[::2], kind) for rule, kind in recipe.others.items())
        fitting = (
            kind for whose, condition, kind in rules if whose == role and _holds(condition, place, len(blocks), grouped)
        )
        kind = next(fitting, "Q6_K" if role == "head" else recipe.usual)
        if target.columns % BLOCK_TYPES[kind].block:
            kind = "F16" if target.columns % 32 else "Q8_0" if role == "head" else _FOR_SHORT_ROWS.get(kind, "IQ4_NL")
        total += tensor_bytes((target.rows, target.columns), kind)
    return total


def table_saving(name: str, config: Any) -> int:
    """Gemma 4's embeddings for each layer, which we leave in Q8_0, are narrowed there with the others."""
    width = (getattr(config, "hidden_size_per_layer_input", None) or 0) * getattr(config, "num_hidden_layers", 0)
    recipe, shape = RECIPES[name], (getattr(config, "vocab_size_per_layer_input", 0), width)
    kind = (
        recipe.others.get("head", "Q6_K")
        if getattr(config, "tie_word_embeddings", False)
        else recipe.others.get("embeddings", recipe.usual)
    )
    return (
        tensor_bytes(shape, "Q8_0") - tensor_bytes(shape, kind) if width and not width % BLOCK_TYPES[kind].block else 0
    )


def _role(target: Target) -> str:
    if not target.block:
        return "embeddings" if target.lookup and not target.tied else "head"
    return next(
        (role for role, pattern in _ROLES.items() if re.search(pattern, target.expert_group or target.name)), ""
    )


def _holds(condition: str, block: int, blocks: int, grouped: bool) -> bool:
    """A number means so many first blocks, and `grouped` that four heads or more share their keys and values."""
    early, late = block < blocks // 8, block >= 7 * blocks // 8
    named = {
        "": True,
        "grouped": grouped,
        "earliest": block < blocks // 16,
        "early": early,
        "inner": not (early or late),
    }
    named["lifted"] = early or late or (block - blocks // 8) % 3 == 2
    return block < int(condition) if condition.isdigit() else named[condition]
