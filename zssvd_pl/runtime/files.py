"""Writes that either finish or leave the old contents in place."""

import hashlib
import os
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import xxhash
from safetensors import SafetensorError

from zssvd_pl.errors import ZSSVDError, first_line

_ABANDONED_AFTER = 24 * 3600  # seconds
_REMEMBERED_FROM = 2**26  # bytes; a smaller file may change within one tick of the clock
_digests: dict[tuple[int, ...], str] = {}


@contextmanager
def explained(path: Path, fix: str = "") -> Iterator[None]:
    """Turn a failed write, however the writing library reports it, into a message that names the place."""
    try:
        yield
    except (OSError, SafetensorError, RuntimeError) as error:
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        if isinstance(cause, RuntimeError):  # torch.save hides an OSError behind one; any other is a fault
            raise
        raise ZSSVDError(
            f"Cannot write {path}: {first_line(cause)}. Free disk space or choose another folder; "
            f"files written earlier are intact. {fix}".strip()
        ) from error


@contextmanager
def atomic(path: Path, fix: str = "") -> Iterator[Path]:
    """Yield a temporary path for a file or folder, and move it to `path` once it is whole and on disk."""
    writer = f"{uuid.uuid4().hex[:8]}.{_machine()}-{os.getpid()}"  # on a shared disk, process ids repeat
    partial, old = (path.with_name(f".{path.name}.{writer}.{kind}") for kind in ("partial", "old"))
    with explained(path, fix):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            for file in partial.rglob("*") if partial.is_dir() else [partial]:
                if file.is_file():
                    with file.open("r+b") as handle:
                        os.fsync(handle.fileno())
            if path.is_dir():
                path.rename(old)
            partial.replace(path)
        finally:
            remove(partial)
        remove(old)


def absolute_if_local(name: str | os.PathLike) -> str:
    """A name on the hub stays as it is."""
    path = os.path.expanduser(name)
    return os.path.abspath(path) if os.path.exists(path) else os.fspath(name)


def is_vacant(path: Path) -> bool:
    """Nothing is there, or an empty folder."""
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def file_digest(path: Path) -> str:
    """Empty if it is no file. One that has not changed is read once, under however many names."""
    if not path.is_file():
        return ""
    status = path.stat()
    key = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    if status.st_size < _REMEMBERED_FROM or key not in _digests:
        with path.open("rb") as file:
            _digests[key] = hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()
    return _digests[key]


def text_digest(text: str) -> str:
    return xxhash.xxh3_128_hexdigest(text.encode(errors="backslashreplace"))


def remove_leftovers(folder: Path, locked: bool = False) -> None:
    """Delete the half-written files of processes that were killed. Of another machine's, only the age is known,
    unless the caller has `locked` all others out."""
    for leftover in folder.glob(".*.partial"):
        machine, _, process = leftover.stem.rpartition(".")[2].rpartition("-")
        if not process.isdigit():
            continue
        with suppress(FileNotFoundError):
            if machine in ("", _machine()):
                abandoned = not psutil.pid_exists(int(process))
            else:
                abandoned = time.time() - leftover.stat().st_mtime > _ABANDONED_AFTER
            if abandoned or locked:
                remove(leftover)


def _machine() -> str:
    """Containers on one host count as machines of their own, as they do not see each other's processes."""
    namespace = os.stat("/proc/self/ns/pid").st_ino if os.path.exists("/proc/self/ns/pid") else 0
    return f"{zlib.crc32(f'{socket.gethostname()} {namespace}'.encode()):08x}"


def remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
