"""Reading a model's config, tokenizer and weights from a Hugging Face folder or a hub id."""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import torch
import yaml
from huggingface_hub import snapshot_download
from huggingface_hub.errors import HFValidationError, LocalEntryNotFoundError
from torch import Tensor
from transformers import AutoConfig, AutoTokenizer
from transformers.utils import cached_file

from zssvd_pl.errors import Caveat, ZSSVDError, first_line, require
from zssvd_pl.model.source import architectures
from zssvd_pl.model.source import files as source_files
from zssvd_pl.model.source.files import LICENCE_WORDS, licences_in

HUB_OPTIONS = ("gguf_file", "revision", "token", "cache_dir", "subfolder", "local_files_only")
_NOT_OF_A_REPOSITORY = {"gguf_file", "subfolder"}


class Reader:
    """Other kinds of source override what differs.

    Attributes:
        arguments: Those of `from_pretrained`.
    """

    def __init__(self, place: str, options: dict[str, Any]) -> None:
        self.name, self.arguments = place, {"pretrained_model_name_or_path": place, **options}

    def config(self) -> Any:
        config = AutoConfig.from_pretrained(**self.arguments)
        require(
            "group_size" not in (getattr(config, "quantization", None) or {}),
            f"{self.name} is quantized for MLX, which transformers cannot read; give its source, or a run's `model`.",
        )
        if architectures.quantization_method(config) and config.dtype not in (torch.float16, torch.float32):
            config.dtype = torch.bfloat16
        return config

    def tokenizer(self) -> Any:
        return AutoTokenizer.from_pretrained(**self.arguments)

    def model(self, auto_class: Any, config: Any, dtype: torch.dtype | None = None) -> tuple[Any, dict[str, Tensor]]:
        """With plain weights, and the tensors in its files that the architecture has no place for."""
        quantized = architectures.quantization_method(config)
        groups = architectures.scheme_groups(config)
        by_a_pass = any(not group["weights"].get("symmetric", True) for group in groups if group.get("weights"))
        options = {} if by_a_pass else architectures.dequantizing(config, self.name)  # which fails on zero points
        model, unexpected = self._from_pretrained(
            auto_class, dtype=dtype or (config.dtype if quantized else "auto"), **options
        )
        unused = source_files.unused_tensors(model, unexpected, self.weight_files())
        if by_a_pass:
            with torch.no_grad():
                model(input_ids=torch.zeros(1, 1, dtype=torch.long, device=model.device))
        wrapped = any(hasattr(module, "quantization_scheme") for module in model.modules())
        if wrapped or architectures.quantization_method(model.config):
            model = self._unquantized(model, auto_class, config, dtype or config.dtype)
        return model, unused

    def as_stored(self, auto_class: Any, config: Any, dtype: Any) -> Any:
        """To run it, and not to compress it: a quantized one may stay so."""
        return loaded_whole(auto_class, self.name, **self.arguments, dtype=dtype, use_kernels=False)[0]

    def notices(self) -> Iterator[str]:
        if self.file("adapter_config.json"):
            yield Caveat(
                "The adapter beside the source's weights is taken to be merged into them, and is not applied. If it is "
                "not merged, give it as the model, in a folder of its own."
            )

    def file(self, name: str, fetch: bool = True) -> Path | None:
        """One of the model's files, if it has that."""
        options = {key: value for key, value in self.arguments.items() if key in HUB_OPTIONS and key != "gguf_file"}
        with contextlib.suppress(OSError, ValueError):
            found = cached_file(self.name, name, **options | ({} if fetch else {"local_files_only": True}))
            return Path(found) if found else None
        return None

    def json(self, name: str) -> dict[str, Any]:
        """Empty if there is no such file."""
        try:
            return dict(json.loads(file.read_bytes())) if (file := self.file(name)) else {}
        except (ValueError, TypeError) as error:
            raise ZSSVDError(f"{name} of {self.name} is damaged ({first_line(error)}); fetch it again.") from error

    def weight_files(self) -> list[Path]:
        """The safetensors files that are at hand; none is fetched."""
        names = ["model.safetensors"]
        if not self.file(names[0], fetch=False) and (index := self.file(f"{names[0]}.index.json", fetch=False)):
            names = sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
        return [file for name in names if (file := self.file(name, fetch=False))]

    def licence_files(self) -> dict[str, Path]:
        """By their names. Without the hub, those that its cache has."""
        link = str(self.card().get("license_link", ""))
        if not Path(self.name).is_dir():
            patterns = [f"*{re.sub('[a-z]', lambda c: f'[{c[0]}{c[0].upper()}]', word)}*" for word in LICENCE_WORDS]
            options = {
                key: self.arguments[key] for key in HUB_OPTIONS if key in self.arguments.keys() - _NOT_OF_A_REPOSITORY
            }
            with contextlib.suppress(LocalEntryNotFoundError, HFValidationError):
                snapshot_download(self.name, allow_patterns=[*patterns, link], ignore_patterns="*/*", **options)
        beside = self.file("adapter_config.json", fetch=False) or self.file("config.json", fetch=False)
        return licences_in(beside.parent, link) if beside else {}

    def card(self) -> dict[str, Any]:
        """The metadata of its model card, with every value as text. A card that cannot be read says nothing."""
        with contextlib.suppress(OSError, ValueError, yaml.YAMLError):
            text = file.read_text(encoding="utf-8-sig") if (file := self.file("README.md")) else ""
            header = re.match(r"\s*---[ \t]*\n(.*?)\n---", text, re.DOTALL)
            if header and isinstance(metadata := yaml.load(header[1], yaml.BaseLoader), dict):
                return {key: value for key, value in metadata.items() if value not in ("", "null", "~")}
        return {}

    def _from_pretrained(self, auto_class: Any, **options: Any) -> tuple[Any, Iterable[str]]:
        model, unexpected = loaded_whole(auto_class, self.name, **self.arguments, **options, use_kernels=False)
        weights = ((name, weight) for name, weight in model.named_parameters() if name.endswith("weight"))
        narrow = [name for name, weight in weights if weight.dtype.itemsize < 2]
        require(not narrow, f"{self.name} keeps {narrow[:1]} quantized; start from its 16-bit or 32-bit weights.")
        return model, unexpected

    def _unquantized(self, model: Any, auto_class: Any, config: Any, dtype: torch.dtype) -> Any:
        """A dequantized model still carries its quantizer's hooks and settings."""
        trusted, tensors = self.arguments.get("trust_remote_code", False), model.state_dict()
        plain = auto_class.from_config(architectures.unquantized(config), dtype=dtype, trust_remote_code=trusted)
        plain.load_state_dict({name: tensors[name] for name in plain.state_dict()})
        plain.generation_config = model.generation_config
        return plain


def loaded_whole(auto_class: Any, name: str, /, *place: Any, **options: Any) -> tuple[Any, Iterable[str]]:
    """With the names of the tensors that it has no place for. transformers would make up those that are missing."""
    with without_adapters():
        model, info = auto_class.from_pretrained(*place, **options, output_loading_info=True)
    missing = sorted(info["missing_keys"])
    require(not missing, f"{name} lacks {len(missing)} weights, such as {missing[:1]}; fetch it again.")
    return model, info["unexpected_keys"]


@contextlib.contextmanager
def without_adapters() -> Iterator[None]:
    """transformers applies any adapter that lies beside a model, and has no option against that."""
    with contextlib.ExitStack() as stack:
        for home in ("transformers.integrations.peft", "transformers.models.auto.auto_factory"):
            stack.enter_context(mock.patch(f"{home}.find_adapter_config_file", return_value=None, create=True))
        yield
