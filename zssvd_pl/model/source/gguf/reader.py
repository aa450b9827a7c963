"""A GGUF file as the source of a model. Our families are read here, and any other by transformers."""

import math
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from tokenizers import normalizers
from torch import Tensor
from transformers import AutoModelForCausalLM, GenerationConfig, PreTrainedTokenizerFast

from zssvd_pl.errors import require
from zssvd_pl.model.source import architectures
from zssvd_pl.model.source.gguf.config import config_of, model_type_of
from zssvd_pl.model.source.gguf.files import GGUFFiles, parts_of
from zssvd_pl.model.source.gguf.splitting import RULES, split_by
from zssvd_pl.model.source.gguf.weights import weights_of
from zssvd_pl.model.source.readers import Reader

SAMPLING = {"temp": "temperature", "top_k": "top_k", "top_p": "top_p", "min_p": "min_p"}
SAMPLING |= {"penalty_repeat": "repetition_penalty"}  # llama.cpp's name: transformers'
STOP_KEYS = ("eos", "eot", "eom", "fim_pad", "fim_rep", "fim_sep")  # llama.cpp stops at the tokens under these


class GGUFReader(Reader):
    def __init__(self, path: Path, options: dict[str, Any]) -> None:
        self.path = path
        super().__init__(str(path.parent), options | {"gguf_file": parts_of(path)[0].name})

    @cached_property
    def files(self) -> GGUFFiles:
        return GGUFFiles(self.path)

    def config(self) -> Any:
        if model_type := model_type_of(self.files):
            config = config_of(self.files, model_type)
        else:
            config = architectures.unquantized(super().config())
            self._require_same_positions(config)
        config.dtype = torch.bfloat16  # GGUF names none
        return config

    def tokenizer(self) -> Any:
        """transformers builds it, but misses some of what the file says of how text is split."""
        get = self.files.get
        built = PreTrainedTokenizerFast.from_pretrained(**self.arguments)
        kind, adds_bos = get("tokenizer.ggml.model"), get("tokenizer.ggml.add_bos_token")
        if (kind == "gpt2" and adds_bos) or (kind == "llama" and adds_bos is not False):
            built.add_bos_token = True
        if kind == "gpt2" and get("tokenizer.ggml.pre") in RULES:
            split_by(built.backend_tokenizer, get("tokenizer.ggml.pre"))
        if kind == "llama" and get("tokenizer.ggml.add_space_prefix") is False:
            built.backend_tokenizer.pre_tokenizer = None
            built.backend_tokenizer.normalizer = normalizers.Replace(" ", "\u2581")
        return built

    def model(self, auto_class: Any, config: Any, dtype: torch.dtype | None = None) -> tuple[Any, dict[str, Tensor]]:
        dtype = dtype or config.dtype
        with torch.device("meta"):
            skeleton = AutoModelForCausalLM.from_config(config)
        if model_type_of(self.files):
            weights = weights_of(self.files, skeleton, dtype)
            model = type(skeleton).from_pretrained(
                None, config=config, state_dict=weights, dtype=dtype, use_kernels=False
            )
        else:
            self._require_room_in(skeleton)
            model = self._unquantized(self._from_pretrained(auto_class, dtype=dtype)[0], auto_class, config, dtype)
        stops = [token for key in STOP_KEYS if (token := self.files.get(f"tokenizer.ggml.{key}_token_id")) is not None]
        sampling = {name: self.files.get(f"general.sampling.{key}") for key, name in SAMPLING.items()}
        model.generation_config = GenerationConfig.from_model_config(config)
        stated = {name: round(value, 6) for name, value in sampling.items() if value is not None}
        vars(model.generation_config).update(stated | ({"do_sample": True} if stated else {}))
        if len(set(stops)) > 1:
            model.generation_config.eos_token_id = list(dict.fromkeys(stops))
        return model, {}

    def as_stored(self, auto_class: Any, config: Any, dtype: Any) -> Any:
        """Only float32 holds quantized weights as they are."""
        kinds = {tensor.kind for tensor in self.files.tensors.values()} - {"F32"}
        stored = torch.float16 if kinds == {"F16"} else torch.bfloat16 if kinds == {"BF16"} else torch.float32
        return self.model(auto_class, config, stored if dtype == "auto" else dtype)[0]

    def weight_files(self, fetch: bool = False) -> list[Path]:
        return self.files.paths

    def file(self, name: str, fetch: bool = True) -> Path | None:
        """The folder that it lies in may be about anything."""
        return None

    def licence_files(self) -> dict[str, Path]:
        return {}

    def card(self) -> dict[str, Any]:
        keys = {name: f"general.{name.replace('_', '.')}" for name in ("license", "license_name", "license_link")}
        return {name: self.files.get(key) for name, key in keys.items() if key in self.files.fields}

    def _require_same_positions(self, config: Any) -> None:
        kind, factor = (self.files.settings().get(f"rope.scaling.{key}") for key in ("type", "factor"))
        scaled = (kind != "none" and factor not in (None, 1)) or any(n.startswith("rope_") for n in self.files.tensors)
        kinds = re.findall(r"'rope_type': '(\w+)'", str(getattr(config, "rope_parameters", "")))
        require(
            not scaled or set(kinds) - {"default"},
            f"transformers does not read the scaled rotary positions of {self.path}; start from the model's folder.",
        )

    def _require_room_in(self, skeleton: Any) -> None:
        """transformers skips what it does not know. Blocks beyond the model's only predict further tokens."""
        require(
            len(self.files.paths) == 1,
            f"transformers cannot read a split {self.files.architecture} model; join it by `llama-gguf-split --merge`.",
        )
        blocks, held = skeleton.config.get_text_config().num_hidden_layers, 0
        for name, tensor in self.files.tensors.items():
            further = name.startswith("blk.") and int(name.split(".")[1]) >= blocks
            copied = name == "output.weight" and skeleton.config.tie_word_embeddings
            held += 0 if further or copied or name.startswith("rope_") else math.prod(tensor.shape)
        expected = sum(math.prod(tensor.shape) for tensor in architectures.stored_tensors(skeleton).values())
        require(
            held <= expected, f"transformers would leave out weights of {self.path}; start from the model's folder."
        )
