"""What stock mlx-lm can load, and how large that is."""

import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from huggingface_hub import save_torch_state_dict

from zssvd_pl.algorithm.quantizers.affine import GROUPS
from zssvd_pl.errors import Caveat, require
from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.mlx.families import mlx_family
from zssvd_pl.export.mlx.settings import mlx_config
from zssvd_pl.export.mlx.tensors import WrittenMLX, mlx_tensors, modules_of, text_tensors
from zssvd_pl.export.read_back import require_faithful
from zssvd_pl.model.folder import finish_folder, require_whole
from zssvd_pl.model.structure.targets import Target, expert_groups
from zssvd_pl.portable.layout_affine_zssvd import AffineScheme
from zssvd_pl.portable.layout_zssvd import Scheme
from zssvd_pl.runtime.files import atomic


class MLXFolder(Exporter):
    name, output, repacks = "mlx", "mlx", True
    library, remark = "mlx", "Each layer has a width and a group size of its own. Stock mlx-lm runs it."
    smaller = "Raise it: MLX takes at least 2.25 bits for a weight."

    def left_out(self, targets: Sequence[Target]) -> Mapping[str, str]:
        reason = f"do not fill MLX's groups of {GROUPS[0]} columns"
        return {target.name: reason for target in targets if target.columns % GROUPS[0]}

    def check(self, targets: Sequence[Target]) -> None:
        model = self.source.skeleton
        self._family = mlx_family(model.config)
        self._folding = Folding.of(model, targets, within_experts=True)
        for name, group in expert_groups(targets).items():
            require(len(group) == group[0].experts, f"MLX holds {name} as one, so include all experts or none.")
        text = model.config.get_text_config()
        window = getattr(text, "sliding_window", None)
        if window and window < text.max_position_embeddings and not self._family.slides:
            self.notices.append(
                Caveat(f"mlx-lm has no sliding window for this family, so it differs beyond {window} tokens.")
            )
        if text is not model.config:
            self.notices.append(Caveat("The MLX folder has only the language model, as mlx-lm runs no more."))

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        scales = (False, self._folding.column_scales_for(target.name))
        held = isinstance(scheme, AffineScheme) and scheme.column_scales in scales
        return "" if held else f"MLX cannot hold the scheme of {target.name}. Run `zssvd fit --config mlx` for it."

    def refused(self, target: Target, schemes: Sequence[Scheme | None]) -> frozenset[int]:
        return super().refused(target, schemes) | self._folding.unscaled(target.name, schemes)

    def unit(self, target: Target) -> str:
        return target.expert_group or target.name

    def size(self, layout: Any, itemsize: int) -> int:
        weights = layout.rows * layout.columns
        return int(weights * layout.bits // 8 + 2 * itemsize * weights // layout.scheme.group)

    def other_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        return sum(t.nbytes for t in text_tensors(model).values()) - sum(t.weight(model).nbytes for t in targets)

    def write(self, compressed: Compressed, path: Path) -> None:
        source, family, layers = self.source, self._family, CompressedLayers(self.source.model, compressed.snapshot)
        tensors = mlx_tensors(layers, self._folding, family)
        schemes = {name: layers.layout(name).scheme for name in layers.names}
        schemes = {module: scheme for name, scheme in schemes.items() for module in modules_of(name, scheme, family)}
        stated = source.reader.json("config.json")
        stated = stated if stated.get("model_type") == source.model.config.model_type else {}
        size = sum(tensor.nbytes for tensor in tensors.values())
        with atomic(path) as partial:
            partial.mkdir()
            save_torch_state_dict(tensors, partial, max_shard_size="5GB", metadata={"format": "mlx"})
            require_whole(partial, tensors)
            written = WrittenMLX(partial, layers, self._folding, family)
            fix = "The source's dtype holds these scales too coarsely; start from a bfloat16 copy of it."
            require_faithful(layers, self._folding, written.read, "the model for MLX", fix, compressed.device)
            settings = mlx_config(source.model.config, stated, family, schemes)
            (partial / "config.json").write_text(json.dumps(settings, indent=2), encoding="utf-8")
            finish_folder(partial, source, self.card(compressed, size))

    def commands(self, place: str) -> list[str]:
        return [shlex.join([program, "--model", place]) for program in ("mlx_lm.chat", "mlx_lm.server")]
