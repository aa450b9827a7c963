"""What stock mlx-lm can load, and how large that is."""

import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy
import torch
from huggingface_hub import save_torch_state_dict
from torch import Tensor

from zssvd_pl.algorithm.quantizers.affine import GROUPS
from zssvd_pl.errors import Caveat, require
from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.mlx.families import mlx_family
from zssvd_pl.export.mlx.settings import mlx_config
from zssvd_pl.export.mlx.tensors import WrittenMLX, mlx_tensors, modules_of, text_tensors
from zssvd_pl.export.read_back import require_faithful
from zssvd_pl.export.source_adapters import IN_A_FOLDER
from zssvd_pl.model.folder import finish_folder, require_whole
from zssvd_pl.model.structure.targets import Target, expert_groups
from zssvd_pl.portable.layout_affine_zssvd import AffineScheme
from zssvd_pl.portable.layout_zssvd import Scheme
from zssvd_pl.runtime.files import atomic


class MLXFolder(Exporter):
    name, output, repacks = "mlx", "mlx", True
    checked_by = "mlx-lm>=0.32"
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
        self.notices += self._family.losses(model)
        if model.config.get_text_config() is not model.config:
            self.notices.append(Caveat("The MLX folder has only the language model, as mlx-lm runs no more."))
        if self.source.is_loaded and (unused := self.source.unused):
            self.notices.append(
                f"mlx-lm has no use for {len(unused)} tensors, such as {min(unused)}; they are left out."
            )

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
            if scales := self.note_scales(self._folding, self._folding.factors(layers)):
                (partial / IN_A_FOLDER).write_bytes(scales)
            finish_folder(partial, source, self.card(compressed, size))
            if compressed.probe:
                compressed.probe.require_alike("mlx-lm", _logits, partial)

    def commands(self, place: str) -> list[str]:
        options, chat, server = self.options, ["mlx_lm.chat", "--model", place], ["mlx_lm.server", "--model", place]
        chat += ["--max-kv-size", str(options.context)] if options.context else []
        server += ["--decode-concurrency", str(options.sequences)] if options.sequences > 1 else []
        server += ["--kv-bits", "8"] if options.kv_cache == "8bit" else []
        return [shlex.join(chat), shlex.join(server)]


def _logits(folder: Path, ids: Tensor) -> Tensor:
    import mlx.core as mx
    from mlx_lm.models.cache import make_prompt_cache
    from mlx_lm.utils import load_model

    model = load_model(folder)[0]
    return torch.from_numpy(
        numpy.array(model(mx.array(ids.numpy()), cache=make_prompt_cache(model)).astype(mx.float32))
    )
