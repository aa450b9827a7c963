"""The one place where bytes become text. A file's ending says how it is packed."""

import io
import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import fsspec

from zssvd_pl.errors import ZSSVDError, first_line, require

PACKED_ENDINGS = re.compile(r"\.(gz|bz2|xz|zst|lz4|zip)$", re.IGNORECASE)


def _only_member(path: Path) -> dict[str, str]:
    if not (path.suffix.lower() == ".zip" and zipfile.is_zipfile(path)):
        return {}
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not (name.endswith("/") or name.startswith("__MACOSX/"))]
    require(len(names) == 1, f"{path} holds {len(names)} files; unpack it, and give the folder.")
    return {"filename": names[0]}


def unpacked_name(path: Path) -> str:
    """The name that says what a file holds."""
    return _only_member(path).get("filename") or PACKED_ENDINGS.sub("", path.name)


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    unpack = fsspec.compression.compr[fsspec.utils.infer_compression(path.name)]
    try:
        with path.open("rb") as raw, unpack(raw, mode="rb", **_only_member(path)) as unpacked:
            yield unpacked
    except ZSSVDError:
        raise
    except Exception as error:  # each unpacker has its own
        raise ZSSVDError(f"Cannot read {path}: {first_line(error)}") from error


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """As its byte-order mark says, or else in the given encoding or UTF-8."""
    with open_bytes(path) as raw:
        marked = json.detect_encoding(raw.peek(4))
        encoding = marked if marked in ("utf-8-sig", "utf-16", "utf-32") else encoding or "utf-8"
        try:
            with io.TextIOWrapper(raw, encoding=encoding) as text:
                require("\0" not in raw.peek(256)[:256].decode(encoding, "ignore"), _not_text(path, encoding))
                yield text
        except UnicodeError as error:
            raise ZSSVDError(_not_text(path, encoding)) from error


def _not_text(path: Path, encoding: str) -> str:
    return (
        f"{path} is binary, or not {encoding} text. Save it as UTF-8, or name its encoding, as in "
        f"{path.name}::encoding=cp1252 or utf-16-le. A packed file needs its ending, such as .gz."
    )
