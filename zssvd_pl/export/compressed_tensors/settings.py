"""The `quantization_config` of a compressed-tensors checkpoint. Writing it takes nothing of the format's library."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch import nn
from transformers.conversion_mapping import get_checkpoint_conversion_mapping
from transformers.pytorch_utils import Conv1D

from zssvd_pl.algorithm.quantizers.stock import GROUPS
from zssvd_pl.portable.codec_floats_zssvd import BLOCK
from zssvd_pl.portable.families_zssvd import family_of
from zssvd_pl.portable.layout_float_zssvd import FloatScheme

_FP8_CACHE = {"num_bits": 8, "type": "float", "strategy": "tensor", "symmetric": True, "dynamic": False}
_ONLY_VLLM = "only_vllm_reads_this"  # a status that transformers refuses, and that vLLM and SGLang never look at


class WeightGrid(NamedTuple):
    """`group` is None for a scale on each row. Floats may round their inputs to the same kind of number."""

    bits: int
    group: int | None
    symmetric: bool
    floats: bool = False
    rounds_inputs: bool = False

    @classmethod
    def of(cls, layout: Any) -> "WeightGrid":
        if isinstance(scheme := layout.scheme, FloatScheme):
            return cls(scheme.bits, BLOCK if scheme.bits == 4 else None, True, True, scheme.rounds_inputs)
        whole_rows = scheme.group == layout.columns and scheme.group not in GROUPS
        return cls(scheme.bits, None if whole_rows else scheme.group, bool(scheme.symmetric))

    @property
    def format(self) -> str:
        return {4: "nvfp4-pack-quantized", 8: "float-quantized"}[self.bits] if self.floats else "pack-quantized"


def quantization_config(model: Any, grids: Mapping[str, WeightGrid], rounds_cache: bool) -> dict[str, Any]:
    """Layers are listed by name, never by class, so a vision tower or a dense expert matches nothing."""
    named: dict[WeightGrid, list[str]] = {}
    routed: dict[WeightGrid, set[str]] = {}
    renamed = family_of(model.config.get_text_config().model_type).vllm_names
    for name, grid in grids.items():
        if experts := re.search(r"\.layers\.(\d+)\..*\.slices\.", name):
            routed.setdefault(grid, set()).add(experts[1])
        else:
            named.setdefault(grid, []).append(name if "." in name else rf"re:(.*\.)?{name}$")
            named[grid] += [name.replace(ours, theirs) for ours, theirs in renamed.items() if ours in name]
    targets = [*named.items(), *((grid, [_experts_of(sorted(blocks))]) for grid, blocks in routed.items())]
    groups = {f"group_{number:03d}": _group(*entry) for number, entry in enumerate(targets)}
    format, *others = {grid.format for grid in grids.values()}
    format = "mixed-precision" if others else format
    status = _ONLY_VLLM if _misread_by_transformers(model, routed) else "compressed"
    settings = {"quant_method": "compressed-tensors", "format": format, "quantization_status": status}
    return settings | {
        "config_groups": groups,
        "ignore": _dense_layers(model, grids),
        "kv_cache_scheme": dict(_FP8_CACHE) if rounds_cache else None,
    }


def loads_in_transformers(model: Any) -> bool:
    return bool(model.config.quantization_config["quantization_status"] != _ONLY_VLLM)


def _dense_layers(model: Any, grids: Mapping[str, WeightGrid]) -> list[str]:
    """SGLang refuses a layer that neither a target nor this names. Towers
    go by a pattern, as each runtime has its own names within them."""
    packed = {name.partition(".slices.")[0] for name in grids}
    stack = next(match[0] for name in grids if (match := re.match(r".*?\.(?=\d+\.)", name)))
    within = stack.rsplit(".", 2)[0].split(".")
    found = [r"re:(.*\.)?mtp\..*", rf"re:.*\.layers\.{model.config.get_text_config().num_hidden_layers}\..*"]
    for name, module in model.named_modules():
        if name in packed or name.startswith(tuple(f"{one}." for one in packed if one.endswith("experts"))):
            continue
        if (
            any(weight.ndim == 3 and weight.numel() for weight in module.parameters(recurse=False))
            and "experts" in name
        ):
            found.append(rf"re:.*\.layers\.{name.removeprefix(stack).split('.')[0]}(\.\w+)?\.experts(\..*)?$")
        elif isinstance(module, nn.Linear | Conv1D) or re.search(r"\.(gate|router)$", name):
            top = next(part for part in name.split(".") if part not in within)
            is_tower = not name.startswith(stack) and top != name.rpartition(".")[2]
            found.append(rf"re:(.*\.)?{top}\..*" if is_tower else name if "." in name else rf"re:(.*\.)?{name}$")
    return list(dict.fromkeys(found))


def _experts_of(blocks: list[str]) -> str:
    """Not those of the layers that predict further tokens, which are numbered from 0 too and stay dense."""
    return rf"re:(?!(.*\.)?mtp\.).*\.layers\.({'|'.join(blocks)})(\.\w+)?\.experts\.\d+\.\w+$"


def _misread_by_transformers(model: Any, routed: Collection[WeightGrid]) -> bool:
    """It reads all experts by one scheme, FP4 ones without their global scales, and some families' not at all. It would
    fill those, and GPT-2's layers, with random numbers."""
    has_dense = any(weight.ndim == 3 and ".experts" in name for name, weight in model.named_parameters())
    converters = get_checkpoint_conversion_mapping(model.config.get_text_config().model_type) or ()
    joins_experts = any("experts.*." in pattern for one in converters for pattern in one.source_patterns)
    odd_experts = len(routed) > 1 or any(grid.floats or not joins_experts for grid in routed)
    return has_dense or odd_experts or any(isinstance(module, Conv1D) for module in model.modules())


def _group(grid: WeightGrid, targets: list[str]) -> dict[str, Any]:
    kind = "float" if grid.floats else "int"
    weights: dict[str, Any] = {"num_bits": grid.bits, "type": kind, "symmetric": grid.symmetric}
    weights |= {"group_size": grid.group, "strategy": "group" if grid.group else "channel", "dynamic": False}
    inputs: dict[str, Any] = {"strategy": "token", "dynamic": True}
    if grid.floats and grid.group:
        weights |= {"strategy": "tensor_group", "scale_dtype": "torch.float8_e4m3fn"}
        inputs = {"dynamic": "local"}
    return {
        "targets": targets,
        "weights": weights,
        "input_activations": weights | inputs if grid.rounds_inputs else None,
        "output_activations": None,
        "format": grid.format,
    }
