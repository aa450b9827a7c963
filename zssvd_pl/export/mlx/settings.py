"""The config.json of an MLX folder."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

from zssvd_pl.export.mlx.families import MLXFamily
from zssvd_pl.export.older_keys import older_keys, rope_of
from zssvd_pl.portable.layout_affine_zssvd import AffineScheme


def mlx_config(
    config: Any, stated: Mapping[str, Any], family: MLXFamily, schemes: Mapping[str, AffineScheme]
) -> dict[str, Any]:
    """`stated` is the source's file, and `schemes` go by mlx-lm's names."""
    settings = _spelt_out(config, stated)
    if (text := config.get_text_config()) is not config:
        settings["text_config"] = _spelt_out(text, stated.get("text_config", {}))
        settings["text_config"]["tie_word_embeddings"] = config.tie_word_embeddings
        settings["vocab_size"] = text.vocab_size
    elif family.model_type:
        settings = {"text_config": settings}
    grids = {name: (scheme.group, scheme.bits) for name, scheme in schemes.items()}
    ((usual, _),) = Counter(grids.values()).most_common(1)
    others = {name: _grid(*grid) for name, grid in grids.items() if grid != usual}
    return settings | {"model_type": family.model_type or config.model_type, "quantization": _grid(*usual) | others}


def _grid(group: int, bits: int) -> dict[str, Any]:
    return {"group_size": group, "bits": bits, "mode": "affine"}


def _spelt_out(config: Any, stated: Mapping[str, Any]) -> dict[str, Any]:
    """With every default, and under the older keys too."""
    settings = dict(stated) | json.loads(config.to_json_string(use_diff=False))
    settings |= older_keys(config)
    if rope := rope_of(config):
        settings["partial_rotary_factor"] = rope.get("partial_rotary_factor", 1.0)
    if config.model_type == "gpt2":
        settings["n_ctx"] = config.n_positions
    return {
        key: value for key, value in settings.items() if key not in ("quantization_config", "_name_or_path", "auto_map")
    }
