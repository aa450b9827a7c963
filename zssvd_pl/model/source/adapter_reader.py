"""A PEFT adapter as the source of a model: its base, with the adapter merged into it."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor
from transformers import AutoTokenizer, GenerationConfig

from zssvd_pl.errors import Caveat, ZSSVDError, require
from zssvd_pl.model.source.readers import HUB_OPTIONS, Reader
from zssvd_pl.runtime.devices import HOST

_EMBEDDINGS = re.compile(r"\.(embed_tokens|embed_in|wte|lm_head)\.(base_layer\.|modules_to_save\.)?weight$")
_WEIGHTS = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")


def is_only_an_adapter(reader: Reader) -> bool:
    if not reader.file("adapter_config.json"):
        return False
    return not (reader.file("config.json") and any(map(reader.file, _WEIGHTS)))


class AdapterReader(Reader):
    """Any file that the adapter lacks is the base's."""

    def __init__(self, adapter: Reader, base: Reader) -> None:
        vars(self).update(vars(adapter))
        self._adapter, self._base = adapter, base

    def config(self) -> Any:
        """An adapter that adds tokens holds the embeddings whole."""
        config = self._base.config()
        if weights := self._adapter.file("adapter_model.safetensors"):
            with safe_open(weights, "pt") as tensors:
                for name in filter(_EMBEDDINGS.search, tensors.keys()):
                    config.get_text_config().vocab_size = tensors.get_slice(name).get_shape()[0]
        return config

    def tokenizer(self) -> Any:
        if self._adapter.file("tokenizer.json") or self._adapter.file("tokenizer_config.json"):
            options = {"config": self._base.config(), "mistral_format": False}
            return self._with_template(AutoTokenizer.from_pretrained(**self.arguments, **options))
        return self._base.tokenizer()

    @torch.no_grad()
    def model(self, auto_class: Any, config: Any, dtype: torch.dtype | None = None) -> tuple[Any, dict[str, Tensor]]:
        import peft

        base, unused = self._base.model(auto_class, self._base.config(), dtype)
        if (rows := config.get_text_config().vocab_size) != base.config.get_text_config().vocab_size:
            base.resize_token_embeddings(rows, mean_resizing=False)
        options = {key: value for key, value in self.arguments.items() if key in HUB_OPTIONS}
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            tuned = peft.PeftModel.from_pretrained(base, self.name, torch_device="cpu", **options).eval()
        fits = not any("missing adapter keys" in str(warning.message) for warning in said)
        require(fits, f"The adapter {self.name} lacks weights for its base {self._base.name}; check both.")
        placed = peft.get_peft_model_state_dict(tuned, save_embedding_layers=False).keys()
        for name in (name for name in self._tensor_names() if name not in placed and not _EMBEDDINGS.search(name)):
            raise ZSSVDError(f"The base {self._base.name} has no place for {name} of the adapter; check both.")
        require(hasattr(tuned, "merge_and_unload"), f"The adapter {self.name} is of a kind that cannot be merged.")
        ids = torch.arange(8, device=HOST)[None]
        before, merged = tuned(input_ids=ids).logits.float(), tuned.merge_and_unload().eval()
        require(
            (merged(ids).logits - before).norm() <= 0.1 * before.norm(),
            f"Merging the adapter {self.name} changes what the model computes; merge it yourself, and give the result.",
        )
        if self._adapter.file("generation_config.json"):
            merged.generation_config = GenerationConfig.from_pretrained(self.name, **options)
        return merged, unused

    def _tensor_names(self) -> list[str]:
        if weights := self._adapter.file("adapter_model.safetensors"):
            with safe_open(weights, "pt") as tensors:
                return list(tensors.keys())
        weights = self._adapter.file("adapter_model.bin")
        return list(torch.load(weights, "meta", weights_only=True)) if weights else []

    def as_stored(self, auto_class: Any, config: Any, dtype: Any) -> Any:
        return self.model(auto_class, config, None if dtype == "auto" else dtype)[0]

    def notices(self) -> Iterator[str]:
        yield Caveat("The source is an adapter, and was merged into its base.")

    def file(self, name: str, fetch: bool = True) -> Path | None:
        return self._adapter.file(name, fetch) or self._base.file(name, fetch)

    def weight_files(self, fetch: bool = False) -> list[Path]:
        return self._base.weight_files(fetch)

    def licence_files(self) -> dict[str, Path]:
        """Both apply."""
        adapters, bases = self._adapter.licence_files(), self._base.licence_files()
        return {f"BASE-{name}" if name in adapters else name: file for name, file in bases.items()} | adapters

    def card(self) -> dict[str, Any]:
        licence = {key: value for key, value in self._base.card().items() if key.startswith("license")}
        return licence | self._adapter.card()
