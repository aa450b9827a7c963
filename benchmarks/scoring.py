"""Scores an export in plain transformers, apart from the package's own evaluation."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.nn.functional import kl_div, nll_loss
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.unpacking import needs_unpacking, unpacked_model
from zssvd_pl.data.windows import opening
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.devices import HOST, compute_dtype
from zssvd_pl.runtime.files import atomic

_IN_A_BLOCK = re.compile(r"(^|\.)(layers|h|blk)\.\d+\.")
_ANSWER, _TEMPERATURE = 128, 0.7

Row = tuple[Tensor, int]  # token ids, and the place of the first that is scored


class Scorer:
    """`texts` has the number of evenly spaced windows of each file, or of the prompts in one that ends in .jsonl, of
    which the dense model's answers are scored. Its logits are kept in `folder`."""

    def __init__(self, dense: str, texts: Mapping[Path, int], seq_len: int, folder: Path) -> None:
        self._dense, self._folder = AutoModelForCausalLM.from_pretrained(dense).eval(), folder
        self._dtype, tokenizer = compute_dtype(self._dense.dtype, HOST), AutoTokenizer.from_pretrained(dense)
        if self._dtype != self._dense.dtype:
            self._dense = AutoModelForCausalLM.from_pretrained(dense, dtype=self._dtype).eval()
        self._rows = {
            path.stem: list(_answered(self._dense, tokenizer, path, count))
            if path.suffix == ".jsonl"
            else [(window, 1) for window in even_windows(tokenizer, path, count, seq_len)]
            for path, count in texts.items()
        }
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
        for name, rows in self._rows.items():
            tokens = sum(len(ids) - start for ids, start in rows)
            loss, kl = (torch.stack([self._sums(model, *row) for row in rows]).sum(0) / tokens).tolist()
            row |= {name: round(math.exp(loss), 2), f"kl-{name}": round(kl, 4)}
        return row

    @torch.no_grad()
    def _sums(self, model: Any, ids: Tensor, start: int) -> Tensor:
        """Of the loss and the KL."""
        file = self._folder / f"{digest(ids, self._dtype)}.safetensors"
        if not file.exists():
            with atomic(file) as partial:
                save_file({"logits": self._dense(ids[None], use_cache=False).logits}, partial)
        logits = model(ids[None], use_cache=False).logits, load_file(file)["logits"]
        scored, dense = (each[0, start - 1 : -1].float().log_softmax(-1) for each in logits)
        kl = kl_div(scored, dense, reduction="sum", log_target=True)
        return torch.stack([nll_loss(scored, ids[start:], reduction="sum"), kl])


def _answered(dense: Any, tokenizer: Any, path: Path, count: int) -> Iterator[Row]:
    prompts = [json.loads(line)["prompt"] for line in path.read_bytes().splitlines()]
    chats = [[{"role": "user", "content": prompts[number * len(prompts) // count]}] for number in range(count)]
    tokenizer.padding_side, tokenizer.pad_token = "left", tokenizer.pad_token or tokenizer.eos_token
    asked = tokenizer.apply_chat_template(chats, add_generation_prompt=True, padding=True, return_tensors="pt")
    torch.manual_seed(0)
    whole = dense.generate(**asked, max_new_tokens=_ANSWER, do_sample=True, temperature=_TEMPERATURE, top_k=0, top_p=1)
    for ids, mask in zip(whole, asked["attention_mask"], strict=True):
        ends = (ids[len(mask) :] == tokenizer.eos_token_id).nonzero().flatten().tolist()
        yield ids[int((mask == 0).sum()) : len(mask) + ends[0] + 1 if ends else None], int(mask.sum())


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
