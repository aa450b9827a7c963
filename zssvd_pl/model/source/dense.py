"""Reading the dense model that a run starts from. It stays on the host, mapped from its files, and never changes."""

import copy
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from accelerate.hooks import remove_hook_from_module
from safetensors import SafetensorError
from torch import Tensor, nn
from transformers import ProcessorMixin
from transformers.dynamic_module_utils import get_relative_imports

from zssvd_pl.errors import Loss, ZSSVDError, first_line, require
from zssvd_pl.model.source import architectures
from zssvd_pl.model.source import files as source_files
from zssvd_pl.model.source.adapter_reader import AdapterReader, is_only_an_adapter
from zssvd_pl.model.source.architectures import stored_tensors
from zssvd_pl.model.source.fingerprints import fingerprints_of, settings_of
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.reader import GGUFReader
from zssvd_pl.model.source.gguf.tensors import FLOATS
from zssvd_pl.model.source.readers import Reader
from zssvd_pl.model.source.rotation import fold_rotation, free_rotation
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import absolute_if_local
from zssvd_pl.runtime.hub import hub_problem, require_hub_id


def reader_of(name_or_path: str, options: Mapping[str, Any], merged: bool = True) -> Reader:
    """For a hub id, a folder or a .gguf file, given the options of `from_pretrained` that say where and how."""
    options = {key: value for key, value in options.items() if value is not None}
    path = Path(name_or_path).expanduser()
    if path.is_file():
        require(path.suffix.lower() == ".gguf", f"{path} is not a .gguf file; give the model's folder.")
        return GGUFReader(path, options)
    if not path.is_dir():
        require_hub_id(name_or_path)
    reader = Reader(str(path) if path.is_dir() else name_or_path, options)
    if is_only_an_adapter(reader):
        return AdapterReader(reader, _base_of(reader)) if merged else reader
    inner = path / options.get("subfolder", "")
    require(
        not path.is_dir() or (inner / "config.json").is_file(),
        f"{inner} has no config.json; give a Hugging Face model folder.",
    )
    return reader


def _base_of(adapter: Reader) -> Reader:
    settings, fix = adapter.json("adapter_config.json"), "set base_model_name_or_path in its adapter_config.json"
    base = settings.get("base_model_name_or_path")
    require(isinstance(base, str) and base, f"The adapter {adapter.name} does not name its base; {fix}.")
    require(
        not Path(str(base), "adapter_config.json").exists() or Path(str(base), "config.json").exists(),
        f"The base of {adapter.name} is an adapter itself; {fix}.",
    )
    options = {
        key: value for key, value in adapter.arguments.items() if key in ("trust_remote_code", "token", "cache_dir")
    }
    try:
        return reader_of(str(base), options | {"revision": settings.get("revision")})
    except ZSSVDError as error:
        raise ZSSVDError(f"The base of the adapter {adapter.name} cannot be read; {fix}. {error}") from error


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Report transformers' many ways of not finding or not understanding a file as one line."""
    try:
        yield
    except ZSSVDError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, ImportError, SafetensorError) as error:
        if "trust_remote_code" in str(error):
            raise ZSSVDError(f"{what} needs its own code; if you trust it, set trust_remote_code true.") from error
        raise ZSSVDError(hub_problem(what, error) or f"Cannot read {what}: {first_line(error)}") from error


def shallow_copy(model: Any) -> Any:
    """New modules and parameter objects over the same memory, so that layers can be moved and swapped freely."""
    memo: dict[int, Any] = {id(p): nn.Parameter(p.detach().cpu(), p.requires_grad) for p in model.parameters()}
    return copy.deepcopy(model, memo | {id(buffer): buffer.detach().cpu() for buffer in model.buffers()})


def _with_stock_code(model: Any) -> Any:
    """Undo what was laid over a loaded model's `forward` methods.

    The hooks of a device map would move our inputs. Hub kernels are made for one device, and may read a layer's weight
    instead of calling the layer.
    """
    remove_hook_from_module(model, recurse=True)
    if getattr(model, "use_kernels", False):
        getattr(model, "reset_kernels", lambda: None)()  # transformers 5.19 has none
        model._use_kernels = False  # noqa: SLF001
    for module in model.modules():
        vars(module).pop("forward", None)
    return model


def stored_size(model: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in stored_tensors(model).values())


class SourceModel:
    """A model and its tokenizer, each read when it is first needed, so that cheap checks come first."""

    def __init__(
        self,
        name_or_path: str | None,
        trust_remote_code: bool = False,
        revision: str | None = None,
        text_only: bool = False,
        rotate: bool = False,
    ) -> None:
        self.name = absolute_if_local(name_or_path or "")
        self.trust_remote_code, self.revision = trust_remote_code, revision
        self.in_memory, self.text_only = False, text_only
        self.rotate = rotate
        self.processor: Any = None

    @classmethod
    def holding(cls, model: Any, tokenizer: Any, rotate: bool = False) -> "SourceModel":
        """Wrap a model that is already in memory. `tokenizer` may be a processor, or None for the model's own."""
        model = architectures.unwrapped(model)
        name = type(model).__name__
        source = cls(model.config.name_or_path or name, rotate=rotate)
        source._check(model.config)
        method = architectures.quantization_method(model.config)
        require(
            not method, f"{name} is quantized with {method}; load it dequantized, or give its folder to `zssvd fit`."
        )
        require(model.get_output_embeddings() is not None, f"{name} is not a causal language model: it has no head.")
        require(not any(p.is_meta for p in model.parameters()), f"{name} is partly offloaded; load it on the CPU.")
        source.config, source.in_memory = model.config, True
        if isinstance(tokenizer, ProcessorMixin):
            source.processor, tokenizer = tokenizer, tokenizer.tokenizer
        if tokenizer is None:
            try:
                require(model.config.name_or_path, "it was not loaded from anywhere")
                tokenizer = source.tokenizer
            except ZSSVDError as error:
                raise ZSSVDError(
                    f"No tokenizer is given, and {name} has none of its own ({error}); pass one."
                ) from error
        require(callable(tokenizer), f"Expected a transformers tokenizer; got {type(tokenizer).__name__}.")
        source.tokenizer = tokenizer
        source.skeleton = _with_stock_code(shallow_copy(model)).eval()
        if architectures.untie_if_apart(source.skeleton):
            source.config = source.skeleton.config
        source._loaded = source.skeleton, {}
        return source

    @cached_property
    def reader(self) -> Reader:
        """For a model in memory nothing is fetched."""
        return Reader(self.name, {"local_files_only": True}) if self.in_memory else self._reader_by_name()

    def _reader_by_name(self) -> Reader:
        require(self.name, "No model is given; set --model.name_or_path.")
        return reader_of(self.name, {"revision": self.revision, "trust_remote_code": self.trust_remote_code})

    @property
    def _auto_class(self) -> Any:
        return architectures.auto_class(self.config, self.name, self.text_only)

    @property
    def loses_parts(self) -> bool:
        """`text_only` leaves out a part that reads something other than text."""
        return not self.in_memory and self._auto_class is not architectures.auto_class(self.config, self.name)

    @cached_property
    def config(self) -> Any:
        with HOST, reading(f"the model {self.name}"):
            config = self.reader.config()
        self._check(config)
        return config

    @cached_property
    def tokenizer(self) -> Any:
        with reading(f"the tokenizer of {self.name}"):
            tokenizer = (self._reader_by_name() if self.in_memory else self.reader).tokenizer()
        require(len(tokenizer) > len(tokenizer.all_special_ids), f"{self.name} has no tokenizer; save one beside it.")
        return tokenizer

    @cached_property
    def skeleton(self) -> Any:
        """From the config alone: it runs, but every weight is a view of one zero. Small buffers may be written to."""
        with torch.device("meta"), reading(f"the model {self.name}"):
            model = self._auto_class.from_config(
                architectures.unquantized(self.config),
                dtype=self.config.dtype,
                trust_remote_code=self.trust_remote_code,
                experts_implementation="eager",  # the fused kernels reject such views
            )
        zeros: dict[int, Tensor] = {}
        for module in model.modules():
            for tensors in (module._parameters, module._buffers):  # noqa: SLF001
                for name, tensor in tensors.items():
                    if tensor is not None:
                        zero = torch.zeros((), dtype=tensor.dtype, device=HOST).expand(tensor.shape)
                        zero = zero if isinstance(tensor, nn.Parameter) or zero.numel() > 2**20 else zero.clone()
                        zero = nn.Parameter(zero, False) if isinstance(tensor, nn.Parameter) else zero
                        tensors[name] = zeros.setdefault(id(tensor), zero)
        return model.eval()

    @property
    def model(self) -> Any:
        return self._rotated[0]

    @cached_property
    def _rotated(self) -> tuple[Any, list[str]]:
        """The model to compress, and what of it is rotated."""
        if not self.rotate:
            return self._loaded[0], []
        model = shallow_copy(self._loaded[0])
        is_whole = model.config.get_text_config() is model.config and not self.unused
        rotation = free_rotation(model, is_whole, shallow_copy)
        with reading(f"the model {self.name}, to rotate it"):
            fold_rotation(model, rotation)
        return model, rotation.parts

    @property
    def is_loaded(self) -> bool:
        return "_loaded" in vars(self)

    @property
    def unused(self) -> dict[str, Tensor]:
        """The tensors in its files that the architecture has no place for."""
        return self._loaded[1]

    @cached_property
    def quantization(self) -> str | None:
        return architectures.quantization_method(self.config)

    @cached_property
    def quantized_size(self) -> int | None:
        """The bytes of a quantized source's files, if they are at hand."""
        packed = self.gguf_files and any(one.kind not in FLOATS for one in self.gguf_files.tensors.values())
        files = self.reader.weight_files() if self.quantization or packed else []
        return sum(file.stat().st_size for file in files) or None

    @property
    def gguf_files(self) -> GGUFFiles | None:
        return self.reader.files if isinstance(self.reader, GGUFReader) else None

    def notices(self) -> list[str]:
        found = [] if self.in_memory else list(self.reader.notices())
        if self.in_memory and (odd := self._unlike_its_config):
            found.append(
                Loss(
                    f"The model's config does not describe {odd[0]}, so an export would not load. Correct it.", "config"
                )
            )
        elif self.is_loaded and (odd := source_files.misplaced(self.model, self.unused)):
            found.append(
                Loss(f"The source's config has no place for {odd[0]}, so that is not used. Check the config.", "config")
            )
        if self.rotate and self.is_loaded and len(parts := self._rotated[1]) < 2:
            what = f"Only the {parts[0]} can" if parts else "Nothing can"
            found.append(f"{what} be rotated in this model without changing its outputs or its size.")
        return found

    @cached_property
    def _unlike_its_config(self) -> list[str]:
        return architectures.unlike_its_config(self.skeleton)

    def companions(self) -> dict[str, Path]:
        """Those that are copied: the licence, and the tokenizer's and a processor's files with their code."""
        has_more = self.processor is None and self.model.config.get_text_config() is not self.model.config
        names = [
            *(source_files.PROCESSOR_FILES if has_more else ()),
            *source_files.TOKENIZER_FILES * (not self.in_memory),
        ]
        files = [file for name in names if (file := self.reader.file(name))]
        with reading(f"the processor of {self.name}"):
            configs = [*files, self.reader.file("tokenizer_config.json")]
            code = [
                name
                for one in configs
                if one and one.name.endswith("config.json")
                for name in source_files.code_named_in(one)
            ]
            for name in code:  # it grows
                if (file := self.reader.file(name)) and file not in files:
                    files.append(file)
                    code += [f"{module}.py" for module in get_relative_imports(file)]
        return self.licence_files | {file.name: file for file in files}

    @cached_property
    def licence_files(self) -> dict[str, Path]:
        with reading(f"the licence of {self.name}"):
            return self.reader.licence_files()

    def save_companions(self, folder: Path) -> None:
        """And the tokenizer."""
        if self.processor is not None:
            self.processor.save_pretrained(folder)
        for name, file in self.companions().items():
            shutil.copyfile(file, folder / name)
        template = folder / "chat_template.jinja"
        processors_own = template.read_bytes() if template.exists() else None
        self.tokenizer.save_pretrained(folder)
        if processors_own is not None:
            template.write_bytes(processors_own)

    @cached_property
    def _loaded(self) -> tuple[Any, dict[str, Tensor]]:
        with HOST, reading(f"the model {self.name}"):
            model, unused = self.reader.model(self._auto_class, self.config)
        if architectures.untie_if_apart(model):  # which the config alone could not tell
            self.config = copy.deepcopy(self.config)
            self.config.tie_word_embeddings = self.config.get_text_config().tie_word_embeddings = False
            vars(self).pop("skeleton", None)
        return model.eval(), {} if self.text_only else unused

    @cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of the weights as they were read: rotated ones may differ in a last digit from one CPU to another."""
        found = fingerprints_of(self._loaded[0], stored_tensors(self._loaded[0]))
        return found | {"model": ", ".join([found["model"], *self._rotated[1]])}

    @cached_property
    def settings(self) -> dict[str, Any]:
        """What its config says of how it computes."""
        return settings_of(self.model.config)

    def _check(self, config: Any) -> None:
        require(not hasattr(config, "zssvd"), f"{self.name} is already compressed; start from its dense source.")
        architectures.dequantizing(config, self.name)
        architectures.auto_class(config, self.name)


def context_length(config: Any) -> int | None:
    return getattr(config.get_text_config(), "max_position_embeddings", None)


def stop_ids(model: Any, tokenizer: Any) -> list[int]:
    """The tokenizer's own end, and all at which transformers stops."""
    ends = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    ends = [tokenizer.eos_token_id, *(ends if isinstance(ends, list) else [ends])]
    return [end for end in dict.fromkeys(ends) if end is not None and 0 <= end < len(tokenizer)]
