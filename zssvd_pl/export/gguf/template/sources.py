"""Templates: the converter's unquantized view of a model, from the converter itself or from a file that it wrote."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, ClassVar

import numpy
import torch

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.export.gguf.metadata import Metadata, carried_over
from zssvd_pl.model.source.dense import SourceModel, shallow_copy
from zssvd_pl.model.source.files import PROCESSOR_FILES
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.tensors import FLOATS, FileTensor, tensor_bytes
from zssvd_pl.model.source.readers import Reader
from zssvd_pl.runtime.eviction import default_folder, write_problem
from zssvd_pl.runtime.files import explained

Opened = tuple[Metadata, Iterator[FileTensor]]

_TOKENIZER_FILES = ["tokenizer.json", "tokenizer.model", "tokenizer_config.json", "special_tokens_map.json"]
_TOKENIZER_FILES += ["added_tokens.json", "vocab.json", "merges.txt", "tekken.json"]


class Template(ABC):
    """`is_of_source`: it is made from the model at hand, so nothing has to prove that."""

    is_of_source: ClassVar[bool]
    path: Path

    @abstractmethod
    def opened(self, source: SourceModel) -> AbstractContextManager[Opened]:
        """Its metadata, and its tensors to go through once."""


@dataclass(frozen=True)
class TemplateFile(Template):
    path: Path
    is_of_source = False

    @contextmanager
    def opened(self, source: SourceModel) -> Iterator[Opened]:
        files = GGUFFiles(self.path)
        kinds = {tensor.kind for tensor in files.tensors.values()}
        require(
            kinds & {"BF16", "F16"} and all(kind in FLOATS or kind[1:].isdigit() for kind in kinds),
            f"{self.path} holds {', '.join(sorted(kinds))}; a template must be a BF16 or F16 file.",
        )
        yield carried_over(files), iter(files.tensors.values())


@dataclass(frozen=True)
class Converter(Template):
    """`path` is a checkout of llama.cpp."""

    path: Path
    is_of_source = True

    def knows(self, architectures: list[str]) -> bool:
        """As far as its list of classes tells, without running it."""
        listing = (self.path / "conversion" / "__init__.py").read_text(encoding="utf-8")
        return not architectures or any(f'"{name}"' in listing for name in architectures)

    @contextmanager
    def opened(self, source: SourceModel) -> Iterator[Opened]:
        with _folder_of(source) as (folder, scratch):
            kind, header = "f16" if source.model.dtype == torch.float16 else "bf16", scratch / "header.gguf"
            with self._running(source, True, folder, "--outtype", kind, "--outfile", header) as pipe:
                listed = json.loads(_whole(pipe.readline()))
                yield carried_over(GGUFFiles(header)), (_received(pipe, *entry) for entry in listed)

    def write_projector(self, source: SourceModel, path: Path) -> None:
        """The part of a model that sees or hears, as the converter writes it."""
        with _folder_of(source) as (folder, scratch):
            (written := scratch / "written").mkdir()
            with self._running(source, False, folder, "--mmproj", "--outtype", "f16", "--outfile", written / "p.gguf"):
                pass
            shutil.move(next(written.glob("*.gguf")), path)

    @contextmanager
    def _running(self, source: SourceModel, streaming: bool, *arguments: object) -> Iterator[IO[bytes]]:
        switches = {
            "streaming": streaming,
            "trusted": source.trust_remote_code,
            "has_further_layers": bool(source.unused),
        }
        worker = [sys.executable, "-P", Path(__file__).with_name("worker.py"), self.path, json.dumps(switches)]
        command, offline = list(map(str, [*worker, *arguments])), os.environ | {"HF_HUB_OFFLINE": "1"}
        with (
            tempfile.TemporaryFile() as log,
            subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=log, env=offline
            ) as process,
        ):
            assert process.stdout is not None
            ended_early = True
            try:
                with suppress(EOFError):
                    yield process.stdout
                    ended_early = False
            except BaseException:
                process.kill()
                raise
            if process.wait() or ended_early:
                log.seek(0)
                cause = _cause(log.read().decode(errors="replace"))
                trust = (
                    "If you trust the model's own code, set --model.trust_remote_code true. "
                    if "remote_code" in cause
                    else ""
                )
                raise ZSSVDError(
                    f"llama.cpp's converter fails on {source.name} ({cause}). {trust}Give a newer checkout of "
                    "llama.cpp, or a BF16 GGUF file of this model, as --model.gguf_template."
                )


def scratch_place() -> Path | None:
    """For large files that are soon deleted. The system's own place may be in the RAM."""
    return None if write_problem(default_folder().parent) else default_folder().parent


@contextmanager
def _folder_of(source: SourceModel) -> Iterator[tuple[Path, Path]]:
    """One that holds the model as it was loaded, and an empty one. Only a plain checkpoint is such a folder already."""
    reader = source.reader
    published = list(filter(None, map(reader.file, _TOKENIZER_FILES))) if not source.in_memory else []
    with tempfile.TemporaryDirectory(dir=scratch_place(), prefix="converting-") as name:
        scratch, config = Path(name), reader.file("config.json")
        if (
            config
            and type(reader) is Reader
            and not (source.in_memory or source.quantization or reader.further_weight_files())
        ):
            for companion in (*PROCESSOR_FILES, "README.md", "generation_config.json"):
                reader.file(companion)  # from the hub, into that folder
            yield config.parent, scratch
            return
        model, folder = shallow_copy(source.model), scratch / "model"
        model.generation_config = type(model.generation_config)()  # transformers refuses to save some that it loads
        with explained(folder, "XDG_CACHE_HOME moves this copy for the converter."):
            model.save_pretrained(folder, state_dict=model.state_dict() | source.unused)
            source.save_companions(folder)
            for file in published:
                shutil.copyfile(file, folder / file.name)
        yield folder, scratch


def _cause(log: str) -> str:
    """Its last line. An assertion without a message is told by its code."""
    lines = [line.strip() for line in log.splitlines() if line.strip(" ^~")] or ["it was killed"]
    return ": ".join(lines[-2:] if lines[-1] == "AssertionError" else lines[-1:])[:300]


def _whole(line: bytes) -> bytes:
    if not line.endswith(b"\n"):
        raise EOFError
    return line


def _received(pipe: IO[bytes], name: str, kind: str, shape: list[int]) -> FileTensor:
    data = numpy.frombuffer(pipe.read(size := tensor_bytes(shape, kind)), numpy.uint8)
    if len(data) < size:
        raise EOFError
    return FileTensor(name, kind, tuple(shape), data.reshape(*shape[:-1], -1))
