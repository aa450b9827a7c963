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
from transformers import AutoConfig, AutoTokenizer, GenerationConfig
from transformers.utils import cached_file

from zssvd_pl.errors import Loss, ZSSVDError, first_line, require
from zssvd_pl.model.source import architectures, unpacking
from zssvd_pl.model.source import files as source_files
from zssvd_pl.model.source.exl3 import exl3_tensors
from zssvd_pl.model.source.files import LICENCE_WORDS, SavedTensors, licences_in

HUB_OPTIONS = ("gguf_file", "revision", "token", "cache_dir", "subfolder", "local_files_only")
_CODES = ("F8_E4M3", "F8_E5M2", "I8")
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
        return self._with_template(AutoTokenizer.from_pretrained(**self.arguments, mistral_format=False))

    def _with_template(self, tokenizer: Any) -> Any:
        """An older processor's file serves where the tokenizer has none."""
        tokenizer.chat_template = tokenizer.chat_template or self.json("chat_template.json").get("chat_template")
        return tokenizer

    def model(self, auto_class: Any, config: Any, dtype: torch.dtype | None = None) -> tuple[Any, dict[str, Tensor]]:
        """With plain weights, and the tensors in its files that the architecture has no place for."""
        method, further = architectures.quantization_method(config), self.further_weight_files()
        dtype = dtype or (config.dtype if method else None)
        if method in unpacking.METHODS:
            return self._unpacked(auto_class, config, dtype, further)
        options = architectures.dequantizing(config, self.name)
        model, unexpected = self._from_pretrained(auto_class, dtype=dtype or "auto", **options)
        saved, beside = SavedTensors(self.weight_files()), SavedTensors(further)
        for name in saved if not method else ():
            require(
                saved.dtype_of(name) not in _CODES,
                f"{self.name} has {name} quantized, though its config does not say so; {unpacking.WAY_OUT}.",
            )
        unused = source_files.unused_tensors(model, unexpected, saved)
        unused |= source_files.unused_tensors(model, beside.keys() - saved.keys(), beside)
        if architectures.quantization_method(model.config):
            model = self._unquantized(model, auto_class, config, dtype or config.dtype)
        return model, unused

    def _unpacked(self, auto_class: Any, config: Any, dtype: Any, further: list[Path]) -> tuple[Any, dict[str, Tensor]]:
        files, plain = self.weight_files(fetch=True), architectures.unquantized(config)
        require(files, f"{self.name} is quantized, and not in safetensors files; {unpacking.WAY_OUT}.")
        saved = SavedTensors([*further, *files])
        with torch.device("meta"):
            skeleton = auto_class.from_config(plain, trust_remote_code=self.arguments.get("trust_remote_code", False))
        if architectures.quantization_method(config) == "exl3":
            tensors = exl3_tensors(saved, skeleton, dtype)
        else:
            tensors = unpacking.Unpacker(saved, architectures.quantization_settings(config)).tensors(dtype)
        options = {"config": plain, "state_dict": dict(tensors), "dtype": dtype, "use_kernels": False}
        model, unexpected = loaded_whole(type(skeleton), self.name, None, **options)
        if stated := self.json("generation_config.json"):
            model.generation_config = GenerationConfig.from_dict(stated)
        return model, source_files.unused_tensors(model, unexpected, tensors)

    def as_stored(self, auto_class: Any, config: Any, dtype: Any) -> Any:
        """To run it, and not to compress it: a quantized one may stay so."""
        return loaded_whole(auto_class, self.name, **self.arguments, dtype=dtype, use_kernels=False)[0]

    def notices(self) -> Iterator[str]:
        if self.file("adapter_config.json"):
            yield Loss(
                "The adapter beside the source's weights is not applied. That is right if it has been merged into "
                "them; if not, give it as the model, in a folder of its own.",
                "adapter",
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

    def weight_files(self, fetch: bool = False) -> list[Path]:
        """Its safetensors files, or without `fetch` those that are at hand."""
        names = ["model.safetensors"]
        if not self.file(names[0], fetch) and (index := self.file(f"{names[0]}.index.json", fetch)):
            names = sorted(set(json.loads(index.read_bytes())["weight_map"].values()))
        return [file for name in names if (file := self.file(name, fetch))]

    def further_weight_files(self) -> list[Path]:
        """Those that transformers does not look at, such as a multi-token head's."""
        folder = self._folder_with(["*.safetensors"], source_files.NOT_FURTHER_WEIGHTS)
        found = set(folder.glob("*.safetensors") if folder else ()) - set(self.weight_files(fetch=True))
        return sorted(file for file in found if not any(map(file.match, source_files.NOT_FURTHER_WEIGHTS)))

    def licence_files(self) -> dict[str, Path]:
        """By their names."""
        link = str(self.card().get("license_link", ""))
        patterns = [f"*{re.sub('[a-z]', lambda c: f'[{c[0]}{c[0].upper()}]', word)}*" for word in LICENCE_WORDS]
        return licences_in(folder, link) if (folder := self._folder_with([*patterns, link])) else {}

    def _folder_with(self, wanted: list[str], unwanted: Iterable[str] = ()) -> Path | None:
        """Its own, once such files are there. Without the hub it has only those that the cache has."""
        if not Path(self.name).is_dir():
            options = {
                key: self.arguments[key] for key in HUB_OPTIONS if key in self.arguments.keys() - _NOT_OF_A_REPOSITORY
            }
            with contextlib.suppress(LocalEntryNotFoundError, HFValidationError):
                snapshot_download(self.name, allow_patterns=wanted, ignore_patterns=["*/*", *unwanted], **options)
        beside = self.file("adapter_config.json", fetch=False) or self.file("config.json", fetch=False)
        return beside.parent if beside else None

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
