"""The one place where bytes become text: compression, byte-order marks, UTF-16 and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import pyarrow

from zssvd_pl.errors import ZSSVDError, first_line, require

PACKED_ENDINGS = re.compile(r"\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip)$", re.IGNORECASE)

_PEEK = 4096
_ZIP = rb"PK\x03\x04"
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(pyarrow.CompressedInputStream, compression="zstd"),
    rb"\x04\x22\x4d\x18": partial(pyarrow.CompressedInputStream, compression="lz4"),
    _ZIP: lambda raw: (archive := zipfile.ZipFile(raw)).open(_only_member(archive)),
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _only_member(archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not (name.endswith("/") or name.startswith("__MACOSX/"))]
    require(len(names) == 1, f"{archive.filename} holds {len(names)} files; unpack it, and give the folder.")
    return names[0]


def unpacked_name(path: Path) -> str:
    """The name that says what a file holds."""
    if path.suffix.lower() == ".zip" and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return _only_member(archive)
    return PACKED_ENDINGS.sub("", path.name)


def is_packed(path: Path) -> bool:
    with open_bytes(path, unpack=False) as raw:
        return any(re.match(magic, raw.peek(16)) for magic in _UNPACKERS)


@contextmanager
def open_bytes(path: Path, unpack: bool = True) -> Iterator[Any]:
    """Unpacked, whatever the file is called, and with `peek`."""
    try:
        with ExitStack() as stack:
            raw: Any = stack.enter_context(path.open("rb"))
            unpacker = next((opener for magic, opener in _UNPACKERS.items() if re.match(magic, raw.peek(16))), None)
            if unpack and unpacker:
                raw = stack.enter_context(io.BufferedReader(unpacker(raw), 2**16))
            yield raw
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError) as error:
        raise ZSSVDError(f"Cannot read {path}: {first_line(error)}") from error


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Open as UTF-8 unless the file marks another encoding or one is given. A code page is never guessed."""
    with open_bytes(path) as raw:
        encoding = _encoding(path, raw.peek(_PEEK)[:_PEEK], encoding)
        try:
            text = io.TextIOWrapper(raw, encoding=encoding)
        except LookupError:
            raise ZSSVDError(f"Unknown encoding {encoding!r} for {path}; use a name such as cp1252.") from None
        try:
            with text:
                yield text
        except UnicodeError as error:
            raise ZSSVDError(
                f"{path} is not {encoding} text (line {_first_bad_line(path, encoding)}). Save it as UTF-8, "
                f"or name its code page, as in {path}::encoding=cp1252."
            ) from error


def _encoding(path: Path, head: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if given or b"\0" not in head:
        return given or "utf-8"
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 40 and min(even, odd) < max(even, odd) / 10:  # spaces and ASCII, widened
        return "utf-16-be" if even > odd else "utf-16-le"
    raise ZSSVDError(
        f"{path} holds binary data. Give a text file, or name its encoding, as in {path}::encoding=utf-32."
    )


def _first_bad_line(path: Path, encoding: str) -> int:
    line = 1
    with open_bytes(path) as raw, io.TextIOWrapper(raw, encoding=encoding, errors="replace") as text:
        while block := text.read(2**16):
            good, bad, _ = block.partition("\ufffd")
            line += good.count("\n")
            if bad:
                break
    return line
