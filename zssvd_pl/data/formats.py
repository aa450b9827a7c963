"""Readers that stream the records of a file, each with its place for error messages."""

import csv
import itertools
import json
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

import pyarrow
from pyarrow import parquet

from zssvd_pl.data import records
from zssvd_pl.data.decoding import open_bytes, open_text
from zssvd_pl.errors import ZSSVDError, first_line, require

Records = Iterator[tuple[Any, str]]

_BLOCK = 2**20
_HEADER_ROWS = 30
_GAP = re.compile(r"[\s,\ufeff\x1a]*")


def suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def read_blocks(path: Path, encoding: str | None) -> Iterator[str]:
    with open_text(path, encoding) as text:
        while block := text.read(_BLOCK):
            yield block


def _lines(text: TextIO, path: Path) -> Iterator[str]:
    for number in itertools.count(1):
        line = text.readline(records.RECORD_LIMIT + 1)
        if len(line) > records.RECORD_LIMIT:
            raise records.too_large(f"{path} line {number}")
        if not line:
            return
        yield line


def read_json(path: Path, encoding: str | None, column: str | None) -> Records:
    """The items of one array, or one value after another as in JSON Lines."""
    decode = json.JSONDecoder(strict=False).raw_decode
    with open_text(path, encoding) as text:
        buffer, place, line = text.read(_BLOCK), 0, 1
        in_array = suffix(path) == ".json" and buffer.lstrip().startswith("[")
        if in_array:
            place = buffer.index("[") + 1
            line += buffer.count("\n", 0, place)
        while True:
            start = _GAP.match(buffer, place).end()  # type: ignore[union-attr]
            line += buffer.count("\n", place, start)
            if in_array and buffer.startswith("]", start):
                in_array, place = False, start + 1
                continue
            try:
                value, place = decode(buffer, start)
            except (ValueError, RecursionError) as error:
                rest = buffer[start:]
                at = getattr(error, "pos", start)
                if "\n" not in buffer[at:] or "Unterminated" in str(error):  # perhaps only cut by the buffer
                    if len(rest) > records.RECORD_LIMIT:
                        raise records.too_large(f"{path} line {line}") from None
                    if more := text.read(max(_BLOCK, len(rest))):
                        buffer, place = rest + more, 0
                        continue
                    if not rest and not in_array:
                        return
                line += buffer.count("\n", start, at)
                raise ZSSVDError(
                    f"{path} line {line} is not valid JSON: {getattr(error, 'msg', 'too deep')}."
                ) from None
            yield from ((item, f"{path} line {line}") for item in _unwrapped(value, column))
            line += buffer.count("\n", start, place)


def _unwrapped(value: Any, column: str | None) -> list[Any]:
    """The records in a list or in a wrapper such as {"data": [...]}; anything else, a chat too, is one record."""
    inner = [value]
    if isinstance(value, dict) and records.match_column(value, column) is None:
        inner = list(value.values())
    lists = [item for item in inner if isinstance(item, list) and item]
    if len(lists) != 1:
        return [value]
    keys = {key.casefold() for key in lists[0][0]} if isinstance(lists[0][0], dict) else set()
    return [value] if keys & {"role", "from"} else lists[0]


def read_table(path: Path, encoding: str | None, column: str | None) -> Records:
    """One column of a CSV file. The header is the widest early row that names the column, under any delimiter."""
    csv.field_size_limit(max(csv.field_size_limit(), records.RECORD_LIMIT))
    with open_text(path, encoding) as text:
        lines = _lines(text, path)
        head = list(itertools.islice(lines, _HEADER_ROWS))
        splits = [
            (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []), number, delimiter)
            for number, line in enumerate(head)
            for delimiter in "\x1f,;\t|"  # the first is in no text: a single column is not cut at its commas
        ]
        headers = [split for split in splits if records.match_column(split[0], column) is not None]
        if not headers:
            first_row: list[str] = max((split[0] for split in splits[:5]), key=len, default=[])
            raise records.no_column(str(path), first_row, column)
        # Only a lone cell may be a title; once a wider header is seen, later rows are data.
        header, skipped, delimiter = next((split for split in headers if len(split[0]) > 1), headers[0])
        index = header.index(records.choose_column(header, column, str(path)))
        padded = f"{delimiter} " in head[skipped]
        rows = csv.reader(
            itertools.chain(head[skipped + 1 :], lines), delimiter=delimiter, skipinitialspace=padded, strict=True
        )
        try:
            for row in rows:
                where = f"{path} line {skipped + 1 + rows.line_num}"
                if any(cell.strip() for cell in row) and row != header:
                    fits = len(row) > index and not any(cell.strip() for cell in row[len(header) :])
                    require(
                        fits,
                        f"{where} has {len(row)} cells under {len(header)} headings; quote each {delimiter!r}.",
                    )
                    yield row[index], where
        except csv.Error as error:
            where = f"{path} line {skipped + 1 + rows.line_num}"
            if "field limit" in str(error):
                raise records.too_large(where) from None
            raise ZSSVDError(f"{where} is not valid CSV ({error}); check its quotes.") from None


def read_parquet(path: Path, encoding: str | None, column: str | None) -> Records:
    with ExitStack() as stack:
        raw = stack.enter_context(open_bytes(path))
        if path.suffix.lower() == ".gz":  # Parquet is read from its end, and gzip cannot seek
            unpacked = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(raw, unpacked)
            raw = unpacked
        try:
            file = parquet.ParquetFile(raw, buffer_size=_BLOCK, pre_buffer=False)
            name = records.choose_column(file.schema_arrow.names, column, str(path))
            batches = file.iter_batches(batch_size=256, columns=[name])
            for number, value in enumerate((value for batch in batches for value in batch[0].to_pylist()), 1):
                yield value, f"{path} row {number}"
        except pyarrow.ArrowException as error:
            raise ZSSVDError(f"{path} is not valid Parquet: {first_line(error)}") from error


READERS: dict[str, Callable[[Path, str | None, str | None], Records]] = {
    ".json": read_json,
    ".jsonl": read_json,
    ".ndjson": read_json,
    ".csv": read_table,
    ".tsv": read_table,
    ".parquet": read_parquet,
}
PLAIN = (".txt", ".md")
