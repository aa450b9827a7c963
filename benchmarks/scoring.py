"""Scores an export in plain transformers, apart from the package's own evaluation."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.unpacking import needs_unpacking, unpacked_model
from zssvd_pl.data.windows import opening
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.devices import HOST, compute_dtype
from zssvd_pl.runtime.files import atomic

_IN_A_BLOCK = re.compile(r"(^|\.)(layers|h|blk)\.\d+\.")


class Scorer:
    """`texts` has the number of evenly spaced windows of each file. The dense model's logits are kept in `folder`."""

    def __init__(self, dense: str, texts: Mapping[Path, int], seq_len: int, folder: Path) -> None:
        self._dense, self._folder = AutoModelForCausalLM.from_pretrained(dense).eval(), folder
        self._dtype, tokenizer = compute_dtype(self._dense.dtype, HOST), AutoTokenizer.from_pretrained(dense)
        if self._dtype != self._dense.dtype:
            self._dense = AutoModelForCausalLM.from_pretrained(dense, dtype=self._dtype).eval()
        self._windows = {path.stem: even_windows(tokenizer, path, count, seq_len) for path, count in texts.items()}
        inside = [weight for name, weight in self._dense.named_parameters() if _IN_A_BLOCK.search(name)]
        self._weights = sum(weight.numel() for weight in inside if weight.ndim > 1)

    def score(self, export: Path) -> dict[str, float]:
        """`bits` for each weight of the blocks' matrices, all tensors in `MB`, and each text's perplexity and KL."""
        sizes = _tensor_sizes(export)
        matrices = sum(
            size
            for name, size in sizes.items()
            if _IN_A_BLOCK.search(name) and not re.search(r"norm|\.ln_|\.bias$", name)
        )
        row = {"bits": round(8 * matrices / self._weights, 3), "MB": round(sum(sizes.values()) / 1e6, 2)}
        place = {"pretrained_model_name_or_path": export, "trust_remote_code": True}
        if export.name == "vllm" and self._dense.config.model_type == "gpt2":  # only vLLM loads that folder
            place["pretrained_model_name_or_path"] = export.with_name("model")
        if export.is_file():
            place = {"pretrained_model_name_or_path": export.parent, "gguf_file": export.name}
        if needs_unpacking(export):
            model = unpacked_model(export).to(self._dtype)
        else:
            model = AutoModelForCausalLM.from_pretrained(**place, dtype=self._dtype).eval()
        for name, windows in self._windows.items():
            loss, kl = torch.stack([self._compare(model, window[None]) for window in windows]).mean(0).tolist()
            row |= {name: round(math.exp(loss), 2), f"kl-{name}": round(kl, 4)}
        return row

    @torch.no_grad()
    def _compare(self, model: Any, ids: Tensor) -> Tensor:
        file = self._folder / f"{digest(ids, self._dtype)}.safetensors"
        if not file.exists():
            with atomic(file) as partial:
                save_file({"logits": self._dense(ids, use_cache=False).logits}, partial)
        logits = model(ids, use_cache=False).logits, load_file(file)["logits"]
        scored, dense = (each[0, :-1].float().log_softmax(-1) for each in logits)
        kl = torch.nn.functional.kl_div(scored, dense, reduction="batchmean", log_target=True)
        return torch.stack([torch.nn.functional.nll_loss(scored, ids[0, 1:]), kl])


def even_windows(tokenizer: Any, path: Path, count: int, seq_len: int) -> Tensor:
    ids, first = tokenizer(path.read_text(encoding="utf-8"), add_special_tokens=False).input_ids, opening(tokenizer)
    body = seq_len - len(first)
    starts = (number * (len(ids) // body) // count * body for number in range(count))
    return torch.tensor([first + ids[start : start + body] for start in starts])


def _tensor_sizes(export: Path) -> dict[str, int]:
    if export.is_dir():
        return {name: part.nbytes for file in export.glob("*.safetensors") for name, part in load_file(file).items()}
    from gguf import GGUFReader

    return {tensor.name: int(tensor.n_bytes) for tensor in GGUFReader(export).tensors}
