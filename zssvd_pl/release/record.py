"""The one record of a release, which lies with its runs in the folder beside it, and the lock that guards both."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock, Timeout

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.release.sizing import Size
from zssvd_pl.report.card import Entry
from zssvd_pl.runtime.files import explained, file_digest, is_vacant, text_digest, write_text
from zssvd_pl.writing.own_text import PREFIX

_VERSION = 2
_NEW_OUTPUT = "choose a new --output"


class File(NamedTuple):
    """One to publish: a `source` among the runs, or else a `text`."""

    digest: str
    source: str = ""
    text: str = ""


class Made(NamedTuple):
    """A finished size, with its `files` by their names in the release, as the source's `trimmings` then gave them."""

    size: Size
    entry: Entry
    files: dict[str, File]
    trimmings: str


class Record:
    """Only a process that `writes` checks the folders and changes the record; the others of its job follow it.

    Attributes:
        made: By each size's label.
        written: For each name in the release, the digests of all that we have put there, or were about to.
    """

    def __init__(self, folder: Path, writes: bool) -> None:
        self.folder, self.runs, self.writes = folder, folder.with_name(f"{folder.name}.runs"), writes
        self._path = self.runs / "release.json"
        self._load()

    def _load(self) -> None:
        saved: dict[str, Any] = {"version": _VERSION, "identity": {}, "stem": "", "made": {}, "written": {}}
        if self._path.exists():
            try:
                saved = dict(json.loads(self._path.read_bytes()))
            except (ValueError, TypeError):
                raise ZSSVDError(f"{self._path} is damaged; {_NEW_OUTPUT}. The files there are intact.") from None
        elif self.writes:
            others = [path for path in self.runs.glob("*") if not path.name.startswith((".", PREFIX))]
            for path, is_free in ((self.folder, is_vacant(self.folder)), (self.runs, not others)):
                require(is_free and not path.is_file(), f"{path} exists, and is not from this command; {_NEW_OUTPUT}.")
        require(saved.get("version") == _VERSION, f"{self.folder} is from another version of zssvd_pl; {_NEW_OUTPUT}.")
        self._identity, self.stem, self.context = saved["identity"], saved["stem"], saved.get("context", 0)
        self.written: dict[str, list[str]] = saved["written"]
        self.made = {
            label: Made(Size(*size), Entry(*entry), {name: File(*file) for name, file in files.items()}, trimmings)
            for label, (size, entry, files, trimmings) in saved["made"].items()
        }

    def save(self) -> None:
        if self.writes:
            about = {"version": _VERSION, "identity": self._identity, "stem": self.stem, "context": self.context}
            write_text(self._path, json.dumps(about | {"made": self.made, "written": self.written}, indent=1))

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The lock ends with the process, however that ends."""
        with ExitStack() as stack:
            with explained(self.runs):
                self.runs.mkdir(parents=True, exist_ok=True)
                try:
                    if self.writes:
                        stack.enter_context(FileLock(self.runs / ".release.lock", timeout=0))
                except Timeout:
                    raise ZSSVDError(f"Another command is at work on {self.folder}; wait for it to end.") from None
            self._load()
            yield

    def bind(self, identity: Mapping[str, Any], stem: str, context: int) -> None:
        """Once work has been kept, all further work must be for the same source, text and settings."""
        identity = json.loads(json.dumps(identity))
        if self.made or any(self.runs.glob("*/checkpoints/*.ckpt")):
            for key in (key for key in identity if key in self._identity):  # an upgrade may bring further ones
                require(
                    identity[key] == self._identity[key],
                    f"{self.folder} was begun otherwise: {key} was {self._identity[key]}, and has changed to "
                    f"{identity[key]}. Undo that, or {_NEW_OUTPUT}.",
                )
        self._identity, self.stem, self.context = identity, self.stem if self.made else stem, context
        self.save()

    def name_of(self, size: Size) -> str:
        return f"{self.stem}-{size.tag}"

    def run_of(self, size: Size) -> Path:
        return self.runs / size.label

    def to_make(self, asked: Sequence[Size], trimmings: str) -> list[Size]:
        """Of those that are asked for, and of earlier ones that have their checkpoints, all that lack a right file."""
        earlier = [one.size for one in self.made.values() if any(self.run_of(one.size).glob("checkpoints/*.ckpt"))]
        for size in (size for size in asked if size.label not in self.made):
            names = (self.name_of(size) + ending for ending in ("", ".gguf", "-0*-of-*.gguf"))
            for path in (path for name in names for path in self.folder.glob(name)):
                require(not self.writes, f"{path} is not from this command; move it, or {_NEW_OUTPUT}.")
        return [size for size in dict.fromkeys([*asked, *earlier]) if not self._is_made(size.label, trimmings)]

    def _is_made(self, label: str, trimmings: str) -> bool:
        made = self.made.get(label)
        if made is None or made.trimmings != trimmings:
            return False
        return all(self.has(file) or not self.is_wanting(name, file) for name, file in made.files.items())

    def add(self, size: Size, entry: Entry, files: Mapping[str, Path | str], trimmings: str) -> None:
        described = {
            name: File(file_digest(file), file.relative_to(self.runs).as_posix())
            if isinstance(file, Path)
            else File(text_digest(file), text=file)
            for name, file in files.items()
        }
        self.made[size.label] = Made(size, entry, described, trimmings)
        self.save()

    def has(self, file: File) -> bool:
        """It can be put in its place."""
        return not file.source or file_digest(self.runs / file.source) == file.digest

    def is_wanting(self, name: str, file: File) -> bool:
        """Nothing has that name in the release, or only an outdated file of ours."""
        found = file_digest(self.folder / name)
        return not (self.folder / name).exists() or (found != file.digest and found in self.written.get(name, ()))
