"""A model's own calibration text: what it is made of, and the file that keeps it for later runs."""

import gc
import json
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor

from zssvd_pl.data.datamodule import Reader
from zssvd_pl.data.windows import opening
from zssvd_pl.model.source.dense import SourceModel, stop_ids
from zssvd_pl.model.structure.targets import Structure
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.eviction import default_folder, write_problem
from zssvd_pl.runtime.files import write_text
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.sizes import format_duration
from zssvd_pl.writing.placing import writer_for
from zssvd_pl.writing.writer import Part

CALIBRATION = (
    Part("chat", 0.5, 2),
    Part("document", 0.25, 2, 512),
    Part("document", 0.1, 1),
    Part("piece", 0.15, 4, 128),
)
ANSWERS = (Part("chat", 1.0, 1),)
PREFIX = "own-text-"
_VERSION = 3  # part of the file's name; raise it when the scripts change
_GOLDEN = (5**0.5 - 1) / 2
_LONG = 2 * 3600  # seconds


def text_folders(statistics: Path | None) -> list[Path]:
    """Where it is kept for other runs: beside or among the statistics, and nowhere if those are not saved."""
    if statistics is None:
        return []
    return [statistics.with_name("text") if statistics == default_folder().absolute() else statistics]


@dataclass(frozen=True)
class OwnText:
    source: SourceModel
    windows: int
    seq_len: int
    seed: int

    @cached_property
    def name(self) -> str:
        """Of its file, which has a record for each window. It stands for all that the text depends on."""
        source, reader = self.source, Reader.of(self.source.skeleton, self.source.tokenizer)
        model = source.fingerprints, source.settings, reader.fingerprint(), stop_ids(source.model, source.tokenizer)
        return f"{PREFIX}{digest(_VERSION, *model, self.windows, self.seq_len, self.seed)}.jsonl"

    def obtain(
        self,
        folders: Sequence[Path],
        structure: Structure,
        processes: Processes,
        memory: int | None,
        progress: Progress,
    ) -> Tensor:
        """The windows, from the first of the `folders` that has them whole, or else newly written. They are then in
        each that can be written to. `memory` is all that the device may hold. Collective."""
        saved = {folder: self._read(folder / self.name) for folder in folders}
        rows = processes.gather(next(filter(None, saved.values()), None) if processes.index == 0 else None)[0]
        if not rows and processes.index == 0 and any((folder / self.name).exists() for folder in folders):
            progress.notice("The saved text of the model's own is damaged, so it is written again.")
        rows = rows or self._written(structure, processes, memory, progress).tolist()
        for folder in folders if processes.index == 0 else ():
            if saved[folder] != rows and not write_problem(folder):
                write_text(folder / self.name, "".join(json.dumps(_record(row)) + "\n" for row in rows))
        first = opening(self.source.tokenizer)
        return torch.tensor([first + row for row in rows], device=HOST)

    def _read(self, path: Path) -> list[list[int]] | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            records = list(map(json.loads, path.read_bytes().splitlines()))
            if len(records) == self.windows and all(record == _record(record["input_ids"]) for record in records):
                return [record["input_ids"] for record in records]
        return None

    def _written(self, structure: Structure, processes: Processes, memory: int | None, progress: Progress) -> Tensor:
        shape = self.windows, self.seq_len
        with progress.phase("generation"):
            writer = writer_for(self.source, structure, processes, memory, progress.say, self.windows * self.seq_len)
            if progress.timeline:
                progress.timeline.expect("generation", seconds := writer.seconds(CALIBRATION, *shape))
                if seconds > _LONG:
                    progress.notice(
                        f"Writing text will take about {format_duration(seconds)} here. To skip that, stop now, and "
                        "give --text with --data.generated_share 0."
                    )
            ids = writer.write(CALIBRATION, *shape, self.seed, progress).ids
        del writer  # and its copy of the model
        gc.collect()
        return ids[_spread(len(ids))]


def _spread(count: int) -> Tensor:
    """An order in which any run of windows has all parts in about their shares."""
    return (torch.arange(count, dtype=torch.float64, device=HOST) * _GOLDEN % 1).argsort().argsort()


def _record(ids: list[int]) -> dict[str, object]:
    return {"input_ids": ids, "checksum": zlib.crc32(str(ids).encode())}
