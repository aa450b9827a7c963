"""Hugging Face folders: the project's own, and stock ones with the weights multiplied out or pruned."""

import json
import math
import shlex
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from zssvd_pl.compression.run import Run
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import Caveat, Loss
from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.export.older_keys import older_keys
from zssvd_pl.export.stock_runtimes import doubts_of_runtimes
from zssvd_pl.model.folder import compressed_model, expanded_model, save
from zssvd_pl.model.narrow import Narrowing
from zssvd_pl.model.source.dense import stored_size
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.families_zssvd import family_of
from zssvd_pl.portable.layout_pruned_zssvd import PrunedScheme
from zssvd_pl.portable.layout_zssvd import Layout, Scheme
from zssvd_pl.portable.plugin_zssvd import unservable_reason


class FolderExporter(Exporter):
    """Saves a transformers model with its tokenizer and its model card."""

    is_stock = True

    @abstractmethod
    def model(self, snapshot: Snapshot) -> Any: ...

    def write(self, compressed: Compressed, path: Path) -> None:
        model = self.model(compressed.snapshot)
        card = self.card(compressed, stored_size(model))
        save(model, self.source, card, path, partial(self._finish, model.config, compressed), self.unused())

    def settings(self, config: Any, saved: dict[str, Any]) -> dict[str, Any]:
        """What config.json holds, from what transformers has saved."""
        is_read = self.is_stock and config.get_text_config() is config and family_of(config.model_type).mlx
        return older_keys(config) | saved if is_read else saved

    def _finish(self, config: Any, compressed: Compressed, folder: Path) -> None:
        settings = self.settings(config, json.loads((file := folder / "config.json").read_bytes()))
        named = settings.pop("auto_map", {})  # a source that transformers has come to know may still name its own code
        named = {
            auto: kind for auto, kind in named.items() if "--" in kind or (folder / f"{kind.split('.')[0]}.py").exists()
        }
        file.write_text(
            json.dumps(settings | ({"auto_map": named} if named else {}), indent=2) + "\n", encoding="utf-8"
        )
        self.verify(folder, compressed)

    def commands(self, place: str) -> list[str]:
        return [self.vllm_serve(place), f"AutoModelForCausalLM.from_pretrained({place!r})"]

    def vllm_serve(self, place: str) -> str:
        options, words = self.options, ["vllm", "serve", place]
        words += ["--max-model-len", str(options.context)] if options.context else []
        words += ["--max-num-seqs", str(options.sequences)] if options.sequences > 1 else []
        return shlex.join(words + (["--kv-cache-dtype", "fp8"] if options.kv_cache == "8bit" else []))

    def unused(self) -> Mapping[str, Tensor]:
        """What it keeps of the source's tensors that transformers does not load."""
        return self.source.unused

    def verify(self, folder: Path, compressed: Compressed) -> None:
        """Beyond the check that the files hold the model's tensors: that those stand for the snapshot."""


class PortableFolder(FolderExporter):
    name, output, is_stock = "zssvd", "model", False
    remark, _in_vllm = "It loads in these ways alone.", False

    def commands(self, place: str) -> list[str]:
        return [
            f"zssvd_pl.load({place!r})  # runs no code from the folder",
            f"AutoModelForCausalLM.from_pretrained({place!r}, trust_remote_code=True)  # needs no zssvd_pl",
            *[f"{self.vllm_serve(place)}  # with our plugin, in integrations/vllm of zssvd_pl"] * self._in_vllm,
        ]

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        return _against_removed_experts(target, scheme)

    def model(self, snapshot: Snapshot) -> Any:
        model = compressed_model(self.source.model, *snapshot)
        self._in_vllm = not unservable_reason(model.config.to_dict())
        return model


class DenseFolder(FolderExporter):
    name, output = "dense", "dense"
    remark = "The weights are multiplied out, so this is a stock checkpoint that saves no space or time."

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        if isinstance(scheme, PrunedScheme) and not scheme.is_matrix:
            return (
                f"{target.name} is more than a matrix, which a stock model has no place for; export it without --dense."
            )
        return _against_removed_experts(target, scheme)

    def model(self, snapshot: Snapshot) -> Any:
        return expanded_model(self.source.model, *snapshot)


class PrunedFolder(FolderExporter):
    """It takes the place of the project's own folder."""

    name, output = "pruned", "model"
    smaller = "Raise it, or lower selection.multiple, or set selection.remove_heads or selection.remove_blocks."
    remark, _in_vllm = "It is a smaller model of the source's own architecture.", True

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        if scheme is None or (isinstance(scheme, PrunedScheme) and scheme.is_matrix):
            return ""
        return f"The format pruned holds only plain matrices, and {target.name} is none; use --config pruned."

    def check(self, targets: Sequence[Target]) -> None:
        if self.source.is_loaded and (lost := self.source.unused):
            words = f"{len(lost)} tensors that transformers does not load are left out, such as {min(lost)}."
            self.notices.append(Loss(words, "further_tensors"))

    def unused(self) -> Mapping[str, Tensor]:
        """Their shapes would no longer be those of the config."""
        return {}

    def other_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        return stored_size(model) - sum(target.weight(model).nbytes for target in targets)

    def size(self, layout: Layout, itemsize: int) -> int:
        return math.prod(layout.shapes()["weight"][0]) * itemsize

    def require_holds(self, targets: Sequence[Target], schemes: Mapping[str, Scheme]) -> None:
        super().require_holds(targets, schemes)
        Narrowing(self.source.skeleton, dict(schemes))

    def model(self, snapshot: Snapshot) -> Any:
        model = Narrowing(self.source.model, snapshot.schemes).model(snapshot.tensors)
        doubts = doubts_of_runtimes(model)
        loading = ["transformers", *(runtime for runtime, doubt in doubts.items() if not doubt)]
        self.notices += [Caveat(doubt) for doubt in doubts.values() if doubt]
        self.remark = " ".join(
            [type(self).remark, f"By its settings it runs in {', '.join(loading)}.", *filter(None, doubts.values())]
        )
        self._in_vllm = not doubts["vLLM"]
        return model

    def commands(self, place: str) -> list[str]:
        return super().commands(place)[0 if self._in_vllm else 1 :]


def model_of(run: Run, snapshot: Snapshot) -> Any:
    """What its folder `model` holds."""
    kind = PrunedFolder if run.plan.method.format == PrunedFolder.name else PortableFolder
    exporter = kind(run.source)
    exporter.require_holds(run.weights.targets, snapshot.schemes)
    return exporter.model(snapshot)


def _against_removed_experts(target: Target, scheme: Scheme | None) -> str:
    removed = target.expert_group and isinstance(scheme, PrunedScheme) and not scheme.width
    return "Only the format pruned can hold a model that has lost experts; use that." if removed else ""
