"""What an exporter adds to a `Format`: a name, and how to write."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from zssvd_pl.compression.plan.formats import Format
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import require, suggestion
from zssvd_pl.export import source_adapters
from zssvd_pl.export.fold_scales import Folding
from zssvd_pl.export.in_runtime import Probe
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import Scheme
from zssvd_pl.report.card import Entry, model_card, summary
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import is_vacant


class Compressed(NamedTuple):
    """What there is to write: the compressed layers, the run's results, which iteration this is, and a device that
    may help to check the files. With a `probe`, they are tried in their runtime."""

    snapshot: Snapshot
    results: dict[str, Any]
    iteration: int
    device: torch.device = HOST
    probe: Probe | None = None


class Product(NamedTuple):
    """What was written, as a release has it: `files` or texts by their names there, of which `name` is the model's."""

    name: str
    files: Mapping[str, Path | str]
    size: int
    remark: str
    commands: list[str]


class Exporter(Format, ABC):
    """A subclass with a `name` is known from the moment it is defined, to `--model.format` and `export --format`.

    Attributes:
        output: The file or folder that a run writes beside `model`.
        library: The hub's name for what runs it, and `remark` a sentence that leads to the commands.
        checked_by: The package in which it is tried before it appears, if that is installed.
    """

    name: ClassVar[str]
    output: ClassVar[str]
    library, remark, on_adapters, checked_by = "transformers", "", "", ""
    known: ClassVar[dict[str, type["Exporter"]]] = {}

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            Exporter.known[cls.name] = cls

    @staticmethod
    def named(name: str) -> type["Exporter"]:
        known = list(Exporter.known)
        require(name in known, f"Unknown format {name}.{suggestion(name, known)} There are {', '.join(known)}.")
        return Exporter.known[name]

    def refused(self, target: Target, schemes: Sequence[Scheme | None]) -> frozenset[int]:
        return frozenset(place for place, scheme in enumerate(schemes) if self.unsupported_reason(target, scheme))

    @abstractmethod
    def write(self, compressed: Compressed, path: Path) -> None:
        """It must appear only when it is whole; see `runtime.files.atomic`."""

    @classmethod
    def occupied(cls, path: Path) -> list[Path]:
        """What writing to `path` would replace."""
        return [] if is_vacant(path) else [path]

    def commands(self, place: str) -> list[str]:
        """Those that run what was written, if it is at this place."""
        return []

    def note_scales(self, folding: Folding, folded: Mapping[str, Tensor]) -> bytes:
        """The file with which the source's adapters are converted; it is empty if they need none."""
        self.on_adapters = source_adapters.remark_on(folded, self.source.rotate)
        return source_adapters.scales_file(folding, folded) if folded and not self.source.rotate else b""

    def card(self, compressed: Compressed, size: int) -> str:
        results = summary(compressed.results, compressed.iteration)
        entry = Entry("", size, self.library, self.remark + self.on_adapters, self.commands("FOLDER"), results)
        return model_card([entry], self.source.reader.card())

    def published(self, path: Path, stem: str, tag: str) -> Product:
        """What it has written to `path`, under the model's name and the size's."""
        name, found = f"{stem}-{tag}", sorted(file for file in path.rglob("*") if file.is_file())
        files = {f"{name}/{file.relative_to(path).as_posix()}": file for file in found}
        size = sum(file.stat().st_size for file in found if file.suffix == ".safetensors")
        return Product(name, files, size, self.remark + self.on_adapters, self.commands(f"./{name}"))
