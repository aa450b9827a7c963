"""What an exporter adds to a `Format`: a name, and how to write."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import torch

from zssvd_pl.compression.plan.formats import Format
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import require, suggestion
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import Scheme
from zssvd_pl.runtime.devices import HOST


class Compressed(NamedTuple):
    """What there is to write: the compressed layers, the run's results, which iteration this is, and a device that
    may help to check the files."""

    snapshot: Snapshot
    results: dict[str, Any]
    iteration: int
    device: torch.device = HOST


class Exporter(Format, ABC):
    """A subclass with a `name` is known from the moment it is defined, to `--model.format` and `export --format`.

    Attributes:
        output: The file or folder that a run writes beside `model`.
    """

    name: ClassVar[str]
    output: ClassVar[str]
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

    def commands(self, path: Path) -> list[str]:
        """Those that run what was written."""
        return []
