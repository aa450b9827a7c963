"""What a source's files hold beside the model that transformers builds from them. An export keeps it all."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch import Tensor, nn

from zssvd_pl.portable.kernel_piecewise_zssvd import PIECE_NUMBERS
from zssvd_pl.runtime.devices import HOST

# They are copied as they are, as building a processor can need further packages.
PROCESSOR_FILES = ["processor_config.json", "preprocessor_config.json", "video_preprocessor_config.json"]
PROCESSOR_FILES += ["chat_template.json", "chat_template.jinja"]
# Other programs read these, and transformers does not write them.
TOKENIZER_FILES = ["tokenizer.model", "spiece.model", "sentencepiece.bpe.model", "tiktoken.model", "tekken.json"]
NOT_FURTHER_WEIGHTS = ["model.*", "model-*", "consolidated*", "adapter*", "optimizer*"]
_FURTHER = re.compile(r"mtp|nextn|medusa|eagle|draft")  # what predicts further tokens
LICENCE_WORDS = ("licen", "copying", "copyright", "notice", "use?policy", "terms", "patents", "eula")  # in any case
_LICENCE_ENDING = re.compile(r"[^.]*(\.(md|txt|rst|pdf|html?|lesser|mit|apache|model|code|\d[^.]*))*", re.IGNORECASE)
_COMPUTED = re.compile(r"(inv_freq|position_ids|attn\.bias|attention\.bias|masked_bias|causal_mask|_cached)$")


def licences_in(folder: Path, link: str) -> dict[str, Path]:
    """By their names. `link` is the card's, which may be to a file of any name."""
    words = (file for file in folder.iterdir() if any(fnmatch(file.name.lower(), f"*{w}*") for w in LICENCE_WORDS))
    found = [file for file in words if _LICENCE_ENDING.fullmatch(file.name)]
    found += [file for file in folder.iterdir() if file.name == link.removeprefix("./") != "README.md"]
    return {file.name: file for file in sorted(found) if file.is_file()}


class SavedTensors(Mapping[str, Tensor]):
    """Those in some safetensors files. Each is read when it is asked for."""

    def __init__(self, files: Iterable[Path]) -> None:
        self._files, self._dtypes = dict[str, Path](), dict[str, str]()
        for file in files:
            with safe_open(file, "pt") as tensors:
                self._files |= dict.fromkeys(names := tensors.keys(), file)
                self._dtypes |= {name: tensors.get_slice(name).get_dtype() for name in names}

    def __getitem__(self, name: str) -> Tensor:
        with HOST, safe_open(self._files[name], "pt") as tensors:
            return tensors.get_tensor(name)

    def dtype_of(self, name: str) -> str:
        return self._dtypes[name]

    def __contains__(self, name: object) -> bool:
        return name in self._files  # a Mapping would read the tensor to tell

    def __iter__(self) -> Iterator[str]:
        return iter(self._files)

    def __len__(self) -> int:
        return len(self._files)


def row_slices(rows: int, columns: int) -> list[slice]:
    count = max(1, PIECE_NUMBERS // columns)
    return [slice(start, start + count) for start in range(0, rows, count)]


def unused_tensors(model: Any, unexpected: Iterable[str], saved: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those that the architecture has no place for, such as a head that predicts further tokens."""
    names = {*unexpected, *filter(_ignored_by(model).search, saved)} & saved.keys() - model.state_dict().keys()
    return {name: saved[name] for name in sorted(names) if not _COMPUTED.search(name)}


def misplaced(model: Any, unused: Iterable[str]) -> list[str]:
    """Those that belong to a layer or to the blocks of the model, so that its config must have left them out."""
    config, modules, ignored = model.config.get_text_config(), dict(model.named_modules()), _ignored_by(model)
    further = any(value and _FURTHER.search(key) for key, value in config.to_dict().items())
    stacks = {name for name, module in modules.items() if isinstance(module, nn.ModuleList)}

    def is_misplaced(name: str) -> bool:
        block = re.match(r"(.*?)\.\d+(?=\.)", name)
        if block and any(
            stack.split(".")[-1] == block[1].split(".")[-1] and _parts(stack) >= _parts(block[1]) for stack in stacks
        ):
            return not further or int(block[0].rpartition(".")[2]) < config.num_hidden_layers
        return "." in name and name.rpartition(".")[0] in modules

    return [name for name in unused if is_misplaced(name) and not (ignored.search(name) or _FURTHER.search(name))]


def _parts(name: str) -> set[str]:
    """Checkpoints and transformers give them in different orders."""
    return set(name.split("."))


def _ignored_by(model: Any) -> re.Pattern[str]:
    lists = (getattr(part, "_keys_to_ignore_on_load_unexpected", None) or () for part in model.modules())
    return re.compile("|".join({f"(?:{pattern})" for patterns in lists for pattern in patterns}) or "$^")


def code_named_in(config: Path) -> list[str]:
    """The files of the classes in its `auto_map`, which a processor or a tokenizer brings along."""
    named = json.loads(config.read_bytes()).get("auto_map") or {}
    classes = named.values() if isinstance(named, dict) else [named]
    classes = [one for some in classes for one in (some if isinstance(some, list) else [some])]
    return [f"{match[1]}.py" for one in classes if (match := re.fullmatch(r"(\w+)\.\w+", str(one)))]
