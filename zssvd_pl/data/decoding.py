"""The one place where bytes become text: gzip, byte-order marks, UTF-16 and line ends."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from zssvd_pl.errors import ZSSVDError, first_line

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def open_bytes(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as raw:
            yield gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
    except (OSError, EOFError, zlib.error) as error:
        raise ZSSVDError(f"Cannot read {path}: {first_line(error)}") from error


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Open as UTF-8 unless the file marks another encoding or one is given. A code page is never guessed."""
    with open_bytes(path) as raw:
        encoding = _encoding(path, raw.read(4096), encoding)
        raw.seek(0)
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
