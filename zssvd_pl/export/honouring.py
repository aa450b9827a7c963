"""Which of a model's settings a runtime would pass over. Only those that it is known to honour are let through."""

import contextlib
import copy
import dataclasses
import inspect
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from zssvd_pl.errors import Loss

SIZES = {"vocab_size", "hidden_size", "intermediate_size", "num_hidden_layers", "max_position_embeddings"}
SIZES |= {"num_attention_heads", "num_key_value_heads", "rms_norm_eps", "layer_norm_epsilon", "tie_word_embeddings"}
SIZES |= {"n_embd", "n_head", "n_layer", "n_positions"}
EXPERTS = {"num_experts", "num_local_experts", "num_experts_per_tok", "moe_intermediate_size"}
EXPERTS |= {"shared_expert_intermediate_size"}
ROPE = {"factor", "original_max_position_embeddings", "low_freq_factor", "high_freq_factor"}
DELTA_NET = "partial_rotary_factor linear_conv_kernel_dim linear_key_head_dim linear_value_head_dim"
DELTA_NET += " linear_num_key_heads linear_num_value_heads"

_WITHOUT_EFFECT = re.compile(
    r"dropout|pdrop|layerdrop|initializer|init_|_token_(id|index)$|^output_(router|hidden|att)|loss_coef|jitter|^summary_"
    r"|use_cache|^(mamba_)?chunk_size|^time_step_(min|max|floor)|^use_(mamba|associative|sliding)|rescale_prenorm|logits_to_keep"
    r"|in_fp32|upcast|dtype|^_|problem_type|return_dict|label|model_type|quantization_config|pretraining_tp|^mrope_"
)
_SLIDING, _FULL = "sliding_attention", "full_attention"


def passed_over(
    model: Any, runtime: str, honours: Callable[[str], bool], assumed: Mapping[str, Any] = {}
) -> Iterator[Loss]:
    """A setting that it does not honour must have the value that is `assumed`, or else its default."""
    config = model.config.get_text_config()
    for name, (value, default) in settings_of(model).items():
        if (value or None) != (assumed.get(name, default) or None) and (name in assumed or not honours(name)):
            where = f"beyond {value} tokens" if name == "sliding_window" else "from the source"
            yield Loss(
                f"{runtime} is not known to honour {name} = {str(value)[:80]} in {config.model_type} models, so there "
                f"it may differ {where}.",
                name,
            )


def without_short_factor(rope: Mapping[str, Any], runtime: str) -> Iterator[Loss]:
    if rope.get("short_factor") != rope.get("long_factor"):
        yield Loss(
            f"{runtime} takes LongRoPE's long_factor at any length, so there it differs on short texts.", "short_factor"
        )


def settings_of(model: Any) -> dict[str, tuple[Any, Any]]:
    """Those that the language model's code reads and that can change a logit, each with its value and its default.

    `head_dim` counts only if the heads do not fill the width, `sliding_window` if a block's is shorter than the
    context, and `layer_types` if they have no period. RoPE's are among the others.
    """
    config, found = model.config.get_text_config(), dict[str, Any]()
    kind, modules = (
        type(config),
        {type(one).__module__ for one in model.modules() if getattr(one, "config", 0) is config},
    )
    code = "".join(inspect.getsource(sys.modules[name]) for name in modules or {type(model).__module__})
    aliases = {name: alias for alias, name in config.attribute_map.items()}
    for name, value in (stated := config.to_dict()).items():
        is_read = re.search(rf'config(\.|, ")({re.escape(name)}|{aliases.get(name, "$^")})\b', code)
        if is_read or name in ("tie_word_embeddings", "is_causal", "attention_chunk_size"):
            found[name] = list(value) if isinstance(value, tuple) else value, _default(kind, name)
    for name, (value, default) in found.items():
        if default is None and isinstance(value, list):  # the config may derive it from the others
            others = {key: stated[key] for key in (*found, "num_hidden_layers") if key != name and key in stated}
            found[name] = value, getattr(_built(kind, **others), name, None)
    kinds, window = getattr(config, "layer_types", None) or [], getattr(config, "sliding_window", None)
    slides = window and window < getattr(config, "max_position_embeddings", 2**62) and (_SLIDING in kinds or not kinds)
    found["sliding_window"] = window if slides else None, None
    differ = slides or {*kinds} - {_SLIDING, _FULL} or _SLIDING in (getattr(config, "rope_parameters", None) or {})
    found["layer_types"] = kinds if differ and not period_of(kinds) else None, None
    if heads := getattr(config, "num_attention_heads", None):
        size = found.pop("head_dim", [None])[0]
        found["head_dim"] = None if size in (None, config.hidden_size // heads) else size, None
    rope, usual = found.pop("rope_parameters", [None])[0] or {}, {"truncate": True, "partial_rotary_factor": 1.0}
    if (stock := getattr(_built(kind), "rope_parameters", None) or {}).get("rope_type") == rope.get("rope_type", 0):
        usual |= {name: stock[name] for name in ("truncate", "mscale", "mscale_all_dim") if name in stock}
    for layers, settings in rope.items() if _FULL in rope or _SLIDING in rope else [(_FULL, rope)]:
        for name, value in settings.items() if isinstance(settings, dict) else ():
            if name not in ("rope_theta", "type", "rope_type") and value is not None:
                found[name if layers == _FULL else f"{layers}.{name}"] = value, usual.get(name)
    return {name: pair for name, pair in found.items() if not _WITHOUT_EFFECT.search(name)}


def period_of(kinds: list[str]) -> int:
    """After how many blocks full attention recurs, with one other kind between; 0 if it does not."""
    period = kinds.index(_FULL) + 1 if _FULL in kinds else 0
    is_regular = (
        period
        and kinds == ([kinds[0]] * (period - 1) + [_FULL]) * (len(kinds) // period) + kinds[: len(kinds) % period]
    )
    return period if is_regular else 0


def _built(kind: Any, **settings: Any) -> Any:
    with contextlib.suppress(Exception):  # each config refuses in its own way
        return kind(**copy.deepcopy(settings))


def _default(kind: Any, name: str) -> Any:
    fields = {field.name: field.default for field in dataclasses.fields(kind)}
    parameter = inspect.signature(kind.__init__).parameters.get(name)
    default = fields.get(name, parameter and parameter.default)
    default = None if default in (dataclasses.MISSING, inspect.Parameter.empty) else default
    return list(default) if isinstance(default, tuple) else default
