"""What stock vLLM can serve, and how large that is."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import nn
from transformers.pytorch_utils import Conv1D

from zssvd_pl.algorithm.quantizers.stock import GROUPS
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import require
from zssvd_pl.export.base import Compressed
from zssvd_pl.export.compressed_tensors.floats import float_bytes
from zssvd_pl.export.compressed_tensors.packing import dtype_for, packed_bytes, stock_model
from zssvd_pl.export.compressed_tensors.reading import WrittenFolder
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.folder import FolderExporter
from zssvd_pl.export.read_back import require_faithful
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_floats_zssvd import BLOCK
from zssvd_pl.portable.families_zssvd import family_of, fused_with
from zssvd_pl.portable.layout_float_zssvd import FloatScheme
from zssvd_pl.portable.layout_packed_zssvd import PackedScheme
from zssvd_pl.portable.layout_zssvd import Scheme

_RECIPE = "Run `zssvd fit --config vllm`, nvfp4 or fp8, or `--config mixed --config int4`, for this format."
_WITHOUT = "Without this format, by --model.format null, the model still runs in transformers."


class CompressedTensors(FolderExporter):
    name, output, repacks = "compressed-tensors", "vllm", True
    smaller = "Raise it, or allow widths below 4 bits with --model.storage.all_widths true in the recipe vllm."
    remark = (
        "Stock vLLM serves it. transformers needs the compressed-tensors library, and cannot load it if it is a GPT-2 "
        "or has experts that are dense or of several widths."
    )

    def check(self, targets: Sequence[Target]) -> None:
        self._family = family_of(self.source.config.get_text_config().model_type)
        self._modules, packed = dict(self.source.skeleton.named_modules()), {t.name for t in targets if t.block}
        self._folding = Folding.of(self.source.skeleton, targets, within_experts=False)
        if any(isinstance(module, Conv1D) for module in self._modules.values()):
            self.notices.append("Only vLLM reads this family's folder `vllm`; give transformers the folder `model`.")
        if any((dense := self._family.vllm_dense) in name.split(".") for name in packed):
            self.unloadable = f"vLLM cannot load this family's {dense} layers packed; add --model.exclude '[{dense}]'."
            self.notices.append(self.unloadable)
        experts: dict[str, list[Target]] = {}
        for target in (target for target in targets if target.block):
            known = self._family.experts if target.expert_group else self._is_plain(target)
            require(known, f"compressed-tensors is not written for layers such as {target.name}. {_WITHOUT}")
            if target.expert_group:
                experts.setdefault(target.block, []).append(target)
            for other in fused_with(target.name, self._modules):
                require(other in packed, f"vLLM joins {target.name} and {other}, so include both or exclude both.")
        for block, included in experts.items():
            require(
                len(included) == 2 * included[0].experts,
                f"vLLM holds the experts of {block} as one, so include all or none.",
            )

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        refusal = f"compressed-tensors cannot hold the scheme of {target.name}. {_RECIPE}"
        if not scheme:
            odd = f"The {target.columns} columns of {target.name} do not fill blocks of {BLOCK}; exclude that layer."
            return (odd if target.columns % BLOCK else refusal) if target.block else ""
        if not (target.block or (target.name == "lm_head" and self._family.norms and not target.lookup)):
            return refusal
        if isinstance(scheme, FloatScheme):
            return refusal if scheme.column_scales and self._folding.column_scales_for(target.name) != "shared" else ""
        if not isinstance(scheme, PackedScheme) or scheme.rank or scheme.rotated:
            return refusal
        plain_int4 = scheme.symmetric is None
        if plain_int4 and (scheme.column_scales or scheme.bits != 4):
            return refusal
        if not plain_int4 and scheme.column_scales not in (False, self._folding.column_scales_for(target.name)):
            return refusal
        if (target.expert_group or not target.block) and not scheme.symmetric:
            return f"Experts and the head need symmetric grids. Use --config vllm, or exclude them. {_WITHOUT}"
        if target.expert_group and scheme.group not in GROUPS:
            return f"vLLM needs groups of 32 columns in {target.expert_group}; exclude the experts. {_WITHOUT}"
        if target.columns % scheme.group:
            return (
                f"The {target.columns} columns of {target.name} do not fill groups of {scheme.group}; set a "
                "--model.storage.group_size that divides them."
            )
        return ""

    def refused(self, target: Target, schemes: Sequence[Scheme | None]) -> frozenset[int]:
        """It holds a layer without the column scales that it could have, as from an older run, but offers none."""
        return super().refused(target, schemes) | self._folding.unscaled(target.name, schemes)

    def unit(self, target: Target) -> str:
        return f"{target.block}.experts" if target.expert_group else fused_with(target.name, self._modules)[0]

    def size(self, layout: Any, itemsize: int) -> int:
        """The recipe int4 has only one scheme, which must fit the default size, so that counts as in our own folder."""
        if isinstance(layout.scheme, FloatScheme):
            return float_bytes(layout, itemsize)
        return int(layout.size(itemsize) if layout.scheme.symmetric is None else packed_bytes(layout, itemsize))

    def model(self, snapshot: Snapshot) -> Any:
        layers = CompressedLayers(self.source.model, snapshot)
        if (dtype := dtype_for(layers, self._folding)) != self.source.model.dtype:
            self.notices.append("The model for vLLM is in bfloat16, as some of its scales would underflow float16.")
        return stock_model(layers, self._folding, dtype)

    def verify(self, folder: Path, compressed: Compressed) -> None:
        layers = CompressedLayers(self.source.model, compressed.snapshot)
        written = WrittenFolder(folder, layers, self._folding)
        fix = "The source's dtype holds these scales too coarsely; start from a float32 copy of it."
        require_faithful(layers, self._folding, written.read, "the model for vLLM", fix, compressed.device)

    def _is_plain(self, target: Target) -> bool:
        kind = type(self._modules[target.name])
        return kind is nn.Linear or (kind is Conv1D and bool(self._family.norms))
