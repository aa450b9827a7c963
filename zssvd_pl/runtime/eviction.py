"""The folder of saved statistics as a whole: its entries, which of them running jobs hold, and its size limit."""

import contextlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from zssvd_pl.runtime.files import explained

STATISTICS_FIX = "Set --model.statistics_dir to another folder, or --model.save_statistics false."

_ENTRY = re.compile(r"[0-9a-f]{16}")  # nothing else is ever deleted: the folder may hold a user's files too
_OURS = re.compile(r".+\.safetensors|\..+\.(partial|job)|\.tmp.*|model\.txt")


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zssvd_pl" / "statistics"


def write_problem(root: Path) -> str:
    """Why nothing can be saved there; empty if it can."""
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        return error.strerror or str(error)
    return ""


def folder_size(folder: Path) -> int:
    size = 0
    for file in folder.glob("*.safetensors"):
        with contextlib.suppress(FileNotFoundError):
            size += file.stat().st_size
    return size


class Entry(NamedTuple):
    """The statistics of one model on one text. `used` is when a job last opened them, in seconds since 1970."""

    folder: Path
    model: str
    size: int
    used: float
    running: bool


@contextlib.contextmanager
def holding(folder: Path, model: str) -> Iterator[None]:
    """Keep an entry from being deleted. The hold is a file lock, which ends with the process however that ends."""
    mark = folder / f".{uuid.uuid4().hex}.job"
    lock = FileLock(mark, thread_local=False)
    with explained(folder, STATISTICS_FIX), _alone(folder.parent):
        folder.mkdir(exist_ok=True)
        (folder / "model.txt").write_text(model, encoding="utf-8", errors="backslashreplace")
        lock.acquire()
    try:
        yield
    finally:
        lock.release()
        mark.unlink(missing_ok=True)


def entries(root: Path) -> list[Entry]:
    """Those that were used longest ago come first."""
    if not root.is_dir():
        return []
    with explained(root), _alone(root):
        return _entries(root)


def shrink(root: Path, limit: int, coming: int = 0) -> list[Entry]:
    """Delete the oldest entries that no job holds, until the rest and `coming` more bytes are within the limit.

    If what is coming would not fit even then, nothing is deleted for its sake.
    """
    if not root.is_dir():
        return []
    deleted = []
    with explained(root), _alone(root):
        found = _entries(root)
        coming = coming if coming + sum(entry.size for entry in found if entry.running) <= limit else 0
        size = coming + sum(entry.size for entry in found)
        for entry in found:
            if (size > limit or not limit) and not entry.running:
                shutil.rmtree(entry.folder)
                size -= entry.size
                deleted.append(entry)
    return deleted


def _alone(root: Path) -> FileLock:
    root.mkdir(parents=True, exist_ok=True)
    return FileLock(root / ".lock")


def _entries(root: Path) -> list[Entry]:
    found = []
    for folder in root.iterdir():
        is_entry = _ENTRY.fullmatch(folder.name) and folder.is_dir() and not folder.is_symlink()
        if is_entry and all(_OURS.fullmatch(file.name) for file in folder.iterdir()):
            note = folder / "model.txt"
            model = note.read_text(encoding="utf-8") if note.exists() else "unknown"
            used = (note if note.exists() else folder).stat().st_mtime
            found.append(Entry(folder, model, folder_size(folder), used, any(map(_is_held, folder.glob(".*.job")))))
    return sorted(found, key=lambda entry: entry.used)


def _is_held(mark: Path) -> bool:
    try:
        with FileLock(mark, timeout=0):
            return False
    except Timeout:
        return True
