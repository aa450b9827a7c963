"""What stock vLLM can serve, and how large that is."""

import io
import re
from collections.abc import Sequence
from contextlib import redirect_stderr
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from zssvd_pl.algorithm.quantizers.stock import GROUPS
from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import Loss, require
from zssvd_pl.export.base import Compressed
from zssvd_pl.export.compressed_tensors.floats import float_bytes
from zssvd_pl.export.compressed_tensors.packing import dtype_for, packed_bytes, stock_model
from zssvd_pl.export.compressed_tensors.reading import WrittenFolder
from zssvd_pl.export.compressed_tensors.settings import loads_in_transformers
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.folder import FolderExporter
from zssvd_pl.export.read_back import require_faithful
from zssvd_pl.export.source_adapters import IN_A_FOLDER
from zssvd_pl.export.stock_runtimes import losses_in_vllm
from zssvd_pl.model.source.architectures import auto_class
from zssvd_pl.model.source.readers import loaded_whole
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
    remark, checked_by = "Stock vLLM serves it.", "compressed-tensors>=0.21"

    @property
    def rounds_cache(self) -> bool:  # type: ignore[override]
        return self.options.kv_cache == "8bit"

    def write(self, compressed: Compressed, path: Path) -> None:
        self._cache_scales = compressed.results["cache_scales"]
        super().write(compressed, path)

    def check(self, targets: Sequence[Target]) -> None:
        self._family = family_of(self.source.config.get_text_config().model_type)
        self._modules, packed = dict(self.source.skeleton.named_modules()), {t.name for t in targets if t.block}
        self._folding = Folding.of(self.source.skeleton, targets, within_experts=False)
        if any((dense := self._family.vllm_dense) in name.split(".") for name in packed):
            words = f"vLLM cannot load this family's {dense} layers packed; add --model.exclude '[{dense}]'."
            self.notices.append(Loss(words, "unloadable"))
        self.notices += losses_in_vllm(self.source.skeleton)
        if self.rounds_cache:
            is_latent = getattr(self.source.config.get_text_config(), "kv_lora_rank", None)
            require(not is_latent, "vLLM caches a latent attention otherwise than it is scored; leave out --kv_cache.")
            self._folding = self._folding.only(
                lambda name: name in self._folding.offsets or not re.search("att(ention|n)", name)
            )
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
        if target.name.endswith(self._family.vllm_symmetric) and not scheme.symmetric:
            return f"vLLM misreads zero points in {target.name}. Use --config vllm. {_WITHOUT}"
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

    def arranged(self, target: Target, candidates: Candidates) -> Candidates:
        """vLLM takes FP8 experts with 16-bit inputs for integers. And it recovers a latent attention's `kv_b_proj` by
        sending an identity through it, which FP4 would round."""

        def served(scheme: Scheme | None) -> Scheme | None:
            if isinstance(scheme, FloatScheme) and scheme.bits == 8 and target.expert_group:
                return replace(scheme, rounds_inputs=True)
            if isinstance(scheme, FloatScheme) and scheme.bits == 4 and target.name.endswith(".kv_b_proj"):
                return replace(scheme, rounds_inputs=False)
            return scheme

        return replace(candidates, schemes=list(map(served, candidates.schemes)))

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
        model = stock_model(layers, self._folding, dtype, self._cache_scales)
        self._scales = self.note_scales(self._folding, self._folding.factors(layers))
        self._in_transformers = loads_in_transformers(model)
        self._dtype = "bfloat16" if "nvfp4" in str(model.config.quantization_config) else "auto"  # as FP4 unpacks
        if not self._in_transformers:
            self.notices.append("Only vLLM reads this folder `vllm`; give transformers the folder `model`.")
        self.remark = type(self).remark + (
            " transformers needs the compressed-tensors library."
            if self._in_transformers
            else " transformers cannot read it."
        )
        return model

    def commands(self, place: str) -> list[str]:
        python = f"AutoModelForCausalLM.from_pretrained({place!r}, dtype={self._dtype!r})"
        return [self.vllm_serve(place), *([python] if self._in_transformers else [])]

    def verify(self, folder: Path, compressed: Compressed) -> None:
        layers = CompressedLayers(self.source.model, compressed.snapshot)
        written = WrittenFolder(folder, layers, self._folding)
        fix = "The source's dtype holds these scales too coarsely; start from a float32 copy of it."
        require_faithful(layers, self._folding, written.read, "the model for vLLM", fix, compressed.device)
        if self._scales:
            (folder / IN_A_FOLDER).write_bytes(self._scales)
        if compressed.probe and self._in_transformers:
            compressed.probe.require_alike("transformers", self._logits, folder)

    def _logits(self, folder: Path, ids: Tensor) -> Tensor:
        kind, trusted = (
            auto_class(self.source.config, self.source.name, self.source.text_only),
            self.source.trust_remote_code,
        )
        with redirect_stderr(io.StringIO()):  # the library's own progress bars
            model = loaded_whole(kind, "It", folder, dtype=self._dtype, trust_remote_code=trusted, use_kernels=False)[0]
            return model(input_ids=ids, use_cache=False).logits

    def _is_plain(self, target: Target) -> bool:
        kind = type(self._modules[target.name])
        return kind is nn.Linear or (kind is Conv1D and bool(self._family.norms))
