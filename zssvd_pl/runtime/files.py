"""Writes that either finish or leave the old contents in place."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from safetensors import SafetensorError

from zssvd_pl.errors import ZSSVDError, first_line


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
    partial, old = (path.with_name(f".{path.name}.{os.getpid()}.{kind}") for kind in ("partial", "old"))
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
            _remove(partial)
        _remove(old)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def remove_leftovers(folder: Path) -> None:
    """Delete the half-written files of processes that were killed."""
    for leftover in folder.glob(".*.partial"):
        process = leftover.suffixes[-2][1:] if len(leftover.suffixes) > 1 else ""
        if process.isdigit() and not psutil.pid_exists(int(process)):
            _remove(leftover)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
