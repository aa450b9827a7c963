"""W4A16 as a pack-quantized checkpoint of the compressed-tensors library, which stock vLLM serves."""

import importlib.util
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from zssvd_pl.compression.weights import Snapshot
from zssvd_pl.errors import require
from zssvd_pl.export.folder import STOCK_LOADING, FolderExporter
from zssvd_pl.model.dense import shallow_copy
from zssvd_pl.model.folder import Forms
from zssvd_pl.model.structure import Target
from zssvd_pl.portable.layouts_zssvd import Form
from zssvd_pl.portable.packed_zssvd import PackedLayout
from zssvd_pl.report.card import Usage
from zssvd_pl.runtime.devices import HOST

_BITS = 4
_RECIPE = "Run `zssvd fit --config mixed --config int4` for this format."
_WITHOUT = "Without this format, by --model.format null, the model still runs in transformers."


class CompressedTensors(FolderExporter):
    name, output = "compressed-tensors", "vllm"
    usage = Usage(
        f"{STOCK_LOADING}  # needs the compressed-tensors library",
        "The linear layers are 4-bit and pack-quantized, which stock vLLM serves:",
    )

    def check(self, targets: Sequence[Target]) -> None:
        require(
            importlib.util.find_spec("compressed_tensors"),
            f"The format compressed-tensors needs its library: pip install compressed-tensors. {_WITHOUT}",
        )

    def objection(self, target: Target, form: Form | None) -> str:
        if target.fused or not target.block or type(self.source.skeleton.get_submodule(target.name)) is not nn.Linear:
            return f"compressed-tensors is written for plain linear layers, and {target.name} is none. {_WITHOUT}"
        extras = form and (form["rank"] or form.get("column_scales") or form.get("rotated"))
        if not form or extras or (form["layout"], form["bits"]) != (PackedLayout.name, _BITS):
            return f"compressed-tensors cannot hold the form of {target.name}. {_RECIPE}"
        if target.columns % form["group"]:
            return (
                f"The {target.columns} columns of {target.name} do not fill groups of {form['group']}; set a "
                "--model.storage.group_size that divides them."
            )
        return ""

    def model(self, snapshot: Snapshot) -> Any:
        return pack_quantized_model(self.source.model, *snapshot)

    def commands(self, path: Path) -> list[str]:
        return [shlex.join(["vllm", "serve", str(path)])]


def pack_quantized_model(source: Any, forms: Forms, tensors: Mapping[str, Tensor]) -> Any:
    """The stock architecture with the format's tensors in place of its targets' weights. It is only for saving."""
    from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32
    from compressed_tensors.quantization import QuantizationArgs, QuantizationConfig, QuantizationScheme

    def packed(codes: Tensor, dim: int) -> Tensor:
        return pack_to_int32((codes.float() - 2 ** (_BITS - 1)).to(torch.int8), _BITS, packed_dim=dim).contiguous()

    model = shallow_copy(source)
    for name, form in forms.items():
        layer = model.get_submodule(name)
        layout = PackedLayout(layer.out_features, layer.in_features, form)
        rounded = layout.rounded({key: tensors[f"{name}.{key}"] for key in layout.shapes()}, "weight")
        require(not rounded.zero.frac().any(), f"{name} has zero points in halves. {_RECIPE}")
        del layer.weight
        layer.register_buffer("weight_packed", packed(rounded.codes, 1))
        layer.register_buffer("weight_zero_point", packed(rounded.zero, 0))
        layer.register_buffer("weight_scale", rounded.scale.to(source.dtype).contiguous())
        layer.register_buffer("weight_shape", torch.tensor([layout.rows, layout.columns], device=HOST))
    weights = QuantizationArgs(num_bits=_BITS, symmetric=False, strategy="group", group_size=layout.group)
    settings = QuantizationConfig(
        config_groups={"group_0": QuantizationScheme(targets=["Linear"], weights=weights, format="pack-quantized")},
        format="pack-quantized",
        quantization_status="compressed",
        ignore=[name for name, layer in model.named_modules() if isinstance(layer, nn.Linear) and name not in forms],
    )
    model.config.quantization_config = settings.model_dump(mode="json")
    return model
