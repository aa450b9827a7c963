"""A GGUF model on disk: one file, or the parts that it was split into."""

import re
from pathlib import Path
from typing import Any

from torch import Tensor

from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.model.source.gguf.tensors import OpenFile

_PART = re.compile(r"(.*)-\d{5}-of-(\d{5})(\.gguf)", re.IGNORECASE)


def parts_of(path: Path) -> list[Path]:
    """All files of the model that this one is a part of, in their order."""
    if not (match := _PART.fullmatch(path.name)):
        return [path]
    stem, count, ending = match.groups()
    return [path.with_name(f"{stem}-{number:05d}-of-{count}{ending}") for number in range(1, int(count) + 1)]


class GGUFFiles:
    """Mapped into memory. The first part has the metadata. The others are found by its name, unless they are given."""

    def __init__(self, path: Path, *others: Path) -> None:
        self.paths = [path, *others] if others else parts_of(path)
        readers = [_opened(part) for part in self.paths]
        self.fields = readers[0].fields
        self.tensors = {tensor.name: tensor for reader in readers for tensor in reader.held}
        require(
            self.get("split.tensors.count", len(self.tensors)) == len(self.tensors),
            f"{path} is a part of a split model; keep all its parts in one folder, under their own names.",
        )
        self.architecture = str(self.get("general.architecture"))
        require(self.get("general.type", "model") == "model", f"{path} is no model but an {self.get('general.type')}.")

    def get(self, key: str, default: Any = None) -> Any:
        return self.fields[key].contents() if key in self.fields else default

    def settings(self) -> dict[str, Any]:
        """The architecture's, by their key after its name."""
        prefix = f"{self.architecture}."
        return {key.removeprefix(prefix): self.get(key) for key in self.fields if key.startswith(prefix)}

    def values(self, name: str) -> Tensor:
        return self.tensors[name].values()


def _opened(path: Path) -> OpenFile:
    require(path.is_file(), f"{path} is missing; keep all parts of a split model in one folder.")
    try:
        return OpenFile(path)
    except (ValueError, IndexError, KeyError, OverflowError, MemoryError) as error:
        raise ZSSVDError(f"{path} is damaged, or no GGUF file ({first_line(error)}); fetch it again.") from error
