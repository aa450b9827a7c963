"""What exllamav3 can load, and how large that is."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import require
from zssvd_pl.export.base import Compressed
from zssvd_pl.export.compressed_tensors.packing import holders_of
from zssvd_pl.export.exl3.families import losses_in_exllamav3
from zssvd_pl.export.fold_scales import CompressedLayers
from zssvd_pl.export.folder import FolderExporter
from zssvd_pl.export.older_keys import older_keys
from zssvd_pl.model.folder import load_on_host
from zssvd_pl.model.source.dense import shallow_copy, stored_size
from zssvd_pl.model.source.exl3 import parts_of
from zssvd_pl.model.source.files import SavedTensors
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.codec_exl3_zssvd import MUL1, RUN
from zssvd_pl.portable.codec_streams_zssvd import TILE, padded_to
from zssvd_pl.portable.families_zssvd import family_of
from zssvd_pl.portable.layout_exl3_zssvd import EXL3Layout
from zssvd_pl.portable.layout_zssvd import Scheme, Tensors
from zssvd_pl.runtime.devices import HOST

_UNCODED = re.compile(r"\.in_proj_(a|b|ba)$")
_JOINED = {"v_proj": "k_proj", "up_proj": "gate_proj"}  # one kernel multiplies by both, if their rates are equal
_PAGE = 256  # tokens


class EXL3Folder(FolderExporter):
    name, output, library, checked_by = "exl3", "exl3", "exllamav3", "transformers"
    remark = "It is for exllamav3, and so for TabbyAPI, on NVIDIA GPUs."
    smaller = "Raise it: EXL3 takes at least 1 bit for a weight, pads each side to 128, and keeps the embeddings dense."

    def left_out(self, targets: Sequence[Target]) -> Mapping[str, str]:
        return {t.name: "are dense in exllamav3" for t in targets if t.lookup or _UNCODED.search(t.name)}

    def check(self, targets: Sequence[Target]) -> None:
        self.notices += losses_in_exllamav3(self.source.skeleton)
        for target in targets:
            rows = self._parts(target)
            require(
                len(rows) == 1 or not any(count % RUN for count in rows),
                f"exllamav3 holds the parts of {target.name} apart, which needs multiples of {RUN} rows; exclude it.",
            )
        counts = Counter((target.block, target.experts) for target in targets if target.expert_group)
        for (block, experts), count in counts.items():
            require(count == 2 * experts, f"exllamav3 holds the experts of {block} alike, so include all or none.")

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        is_coded = scheme and scheme.layout == EXL3Layout.name and not scheme.bits % 1 and not self.left_out([target])
        refusal = f"EXL3 cannot hold the scheme of {target.name}. Run `zssvd fit --config exl3` for it."
        return "" if is_coded or not (scheme or target.expert_group) else refusal

    def unit(self, target: Target) -> str:
        parent, _, own = target.name.rpartition(".")
        return target.expert_group or f"{parent}.{_JOINED.get(own, own)}"

    def other_bytes(self, model: Any, targets: Sequence[Target]) -> int:
        """Each part has a codebook's mark and the columns' scales. A bias is padded, and in float16."""
        unused = self.source.unused if self.source.is_loaded else {}
        found = stored_size(model) + sum(tensor.nbytes for tensor in unused.values())
        for target in targets:
            parts, bias = len(self._parts(target)), _bias_of(model, target.name, target.fused)
            found += 4 * parts + 2 * (parts - 1) * padded_to(target.columns, RUN) - target.weight(model).nbytes
            found += 0 if bias is None else 2 * padded_to(target.rows, RUN) - bias.nbytes
        return found

    def model(self, snapshot: Snapshot) -> Any:
        layers, text = CompressedLayers(self.source.model, snapshot), self.source.config.get_text_config()
        model, family = shallow_copy(layers.model), family_of(text.model_type)
        for name in sorted(layers.names):
            layout = layers.layout(name)
            bias, parts = _bias_of(layers.model, name, layout.scheme.slice), parts_of(name, layout.rows, text)
            if layout.scheme.slice:
                holders = holders_of(model, name, layout.scheme, family)
                parts = {str(number): layout.rows // len(holders) for number in range(len(holders))}
            else:
                delattr(model.get_submodule(name.rpartition(".")[0]), name.rpartition(".")[2])
                for part, holder in zip(parts, holders := [nn.Module() for _ in parts], strict=True):
                    model.set_submodule(part, holder)
            for holder, tensors in zip(holders, _split(layers.tensors(name), bias, [*parts.values()]), strict=True):
                for key, tensor in tensors.items():
                    holder.register_buffer(key, tensor)
        blocks = [layers.layout(name) for name in layers.names if name != "lm_head"]
        bits = sum(one.rows * one.columns * one.bits for one in blocks) / max(
            1, sum(b.rows * b.columns for b in blocks)
        )
        head = {"head_bits": layers.layout("lm_head").bits} if "lm_head" in layers.names else {}
        settings = {"quant_method": "exl3", "format": "exl3", "bits": round(bits, 2), "codebook": "mul1"}
        model.config.quantization_config = settings | head
        return model

    def settings(self, config: Any, saved: dict[str, Any]) -> dict[str, Any]:
        text, inner = config.get_text_config(), saved.get("text_config", saved)
        more = {"sliding_window_size": text.sliding_window} if text.model_type == "gemma2" else {}
        inner |= older_keys(text) | inner | more
        return saved

    def verify(self, folder: Path, compressed: Compressed) -> None:
        settings = json.loads((folder / "config.json").read_bytes())
        stored = {"tensor_storage": _storage(SavedTensors(folder.glob("*.safetensors")))}
        for name in ("quantization_config.json", "quantize_config.json"):  # the second is GPTQModel's name
            (folder / name).write_text(json.dumps(settings["quantization_config"] | stored), encoding="utf-8")
        if compressed.probe:
            compressed.probe.require_alike("our reader of EXL3", self._logits, folder)

    def commands(self, place: str) -> list[str]:
        options, path = self.options, PurePosixPath(place)
        words = ["python", "tabbyAPI/main.py", "--model-dir", str(path.parent), "--model-name", path.name]
        if options.context:
            cached = options.sequences * -(-options.context // _PAGE) * _PAGE
            words += ["--max-seq-len", str(options.context), "--cache-size", str(cached)]
        words += ["--max-batch-size", str(options.sequences)] if options.sequences > 1 else []
        return [shlex.join(words + (["--cache-mode", "8,8"] if options.kv_cache == "8bit" else []))]

    def _parts(self, target: Target) -> list[int]:
        name = target.fused or target.name
        return list(parts_of(name, target.rows, self.source.config.get_text_config()).values())

    def _logits(self, folder: Path, ids: Tensor) -> Tensor:
        model = load_on_host(str(folder), self.source.trust_remote_code, None, dtype=self.source.model.dtype)
        return model(input_ids=ids, use_cache=False).logits


def _bias_of(model: Any, name: str, fused: object) -> Tensor | None:
    return None if fused else model.get_submodule(name).bias


def _split(tensors: Tensors, bias: Tensor | None, rows: list[int]) -> Iterator[Tensors]:
    """Into parts of so many rows, under exllamav3's names."""
    start = 0
    for count in rows:
        end, mark = start + padded_to(count, RUN), torch.tensor(MUL1 - 2**32, dtype=torch.int32, device=HOST)
        found = {"trellis": tensors["weight"][:, start // TILE : end // TILE].contiguous(), "mul1": mark}
        found["suh"] = tensors["input_scale"].view(torch.float16).clone()
        found["svh"] = tensors["output_scale"][start:end].view(torch.float16).clone()
        yield found | (
            {} if bias is None else {"bias": pad(bias.detach(), (0, -count % RUN))[start:end].half().clone()}
        )
        start = end


def _storage(saved: SavedTensors) -> dict[str, Any]:
    """Each coded layer's tensors, from which other programs build theirs."""
    found = {}
    for layer in (name.removesuffix(".trellis") for name in saved if name.endswith(".trellis")):
        names = [name for key in ("suh", "svh", "mul1", "bias", "trellis") if (name := f"{layer}.{key}") in saved]
        tensors = {name: saved[name] for name in names}
        stored = {
            name: {
                "shape": list(one.shape),
                "n_bytes": one.nbytes,
                "dtype": str(one.dtype),
                "torch_dtype": str(one.dtype)[6:],
            }
            for name, one in tensors.items()
        }
        bits = tensors[names[-1]].shape[-1] // TILE
        found[layer] = {
            "stored_tensors": stored,
            "quant_format": "exl3",
            "bits_per_weight": bits,
            "mul1_multiplier": MUL1,
        }
    return found
