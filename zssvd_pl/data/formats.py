"""Readers that stream the records of a file, each with its place for error messages."""

import csv
import itertools
import json
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import pyarrow
from pyarrow import ipc, parquet

from zssvd_pl.data import chats, fields, records
from zssvd_pl.data.chats import Rows
from zssvd_pl.data.decoding import is_packed, open_bytes, open_text, unpacked_name
from zssvd_pl.errors import ZSSVDError, first_line, require

_BLOCK = 2**20
_HEADER_ROWS, _HEADER_LENGTH = 30, 100_000
_GAP = re.compile(r"[\s,\ufeff\x1a]*")
_LISTS = ("data", "texts", "rows", "records", "items", "examples", "documents")
_BOMB = 200  # no real text unpacks to so many times its size


def suffix(path: Path) -> str:
    return Path(unpacked_name(path).lower()).suffix


def _refuse_bomb(path: Path, unpacked: int) -> None:
    if unpacked > records.RECORD_LIMIT and unpacked > _BOMB * path.stat().st_size:
        raise ZSSVDError(f"{records.too_large(str(path))} It unpacks to over {_BOMB} times its size.")


def read_blocks(path: Path, encoding: str | None) -> Iterator[str]:
    """Text of any length, unless it is packed, and unpacks to one endless line or to blank ones."""
    unbroken = 0
    with open_text(path, encoding) as text:
        while block := text.read(_BLOCK):
            unbroken = 0 if "\n" in block and not block.isspace() else unbroken + len(block)
            _refuse_bomb(path, unbroken)
            yield block


def _lines(text: TextIO, path: Path) -> Iterator[str]:
    for number in itertools.count(1):
        line = text.readline(records.RECORD_LIMIT + 1)
        if len(line) > records.RECORD_LIMIT:
            raise records.too_large(f"{path} line {number}")
        if not line:
            return
        yield line


def read_json(path: Path, encoding: str | None, column: str | None) -> Rows:
    """The items of one array, or one value after another as in JSON Lines."""
    decode = json.JSONDecoder(strict=False).raw_decode
    with open_text(path, encoding) as text:
        buffer, place, line, blank = text.read(_BLOCK), 0, 1, 0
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
                        _refuse_bomb(path, blank := (blank + len(more)) * (not rest and more.isspace()))
                        continue
                    if not rest and not in_array:
                        return
                line += buffer.count("\n", start, at)
                raise ZSSVDError(
                    f"{path} line {line} is not valid JSON: {getattr(error, 'msg', 'too deep')}."
                ) from None
            yield from ((item, f"{path} line {line}") for item in ([value] if in_array else _unwrapped(value, column)))
            line += buffer.count("\n", start, place)


def _unwrapped(value: Any, column: str | None) -> list[Any]:
    """The records in a list or in a wrapper such as {"data": [...]}; anything else is one record.

    A record that merely has a list among its fields is no wrapper.
    """
    if isinstance(value, list):
        return [value] if chats.is_chat(value) or all(type(item) is int for item in value) else value
    if not isinstance(value, dict) or fields.is_header(list(value), column):
        return [value]
    lists = {key: item for key, item in value.items() if isinstance(item, list) and item}
    if len(lists) != 1:
        return [value]
    ((key, items),) = lists.items()
    if len(value) == 1 or fields.plain(key) in _LISTS:
        return _unwrapped(items, column) if not all(type(item) is int for item in items) else [value]
    has_text = isinstance(items[0], dict) and fields.is_header(list(items[0]), column) and not chats.is_chat(items)
    return (
        items if has_text and not any(isinstance(field, str) and " " in field for field in value.values()) else [value]
    )


def read_table(path: Path, encoding: str | None, column: str | None) -> Rows:
    """The rows of a CSV file. The header is the widest early row that names the text, under any delimiter."""
    csv.field_size_limit(max(csv.field_size_limit(), records.RECORD_LIMIT))
    for _ in read_blocks(path, encoding) if is_packed(path) else ():  # finds a bomb faster than parsing would
        pass
    with open_text(path, encoding) as text:
        head = [line[:_HEADER_LENGTH] for line in itertools.islice(_lines(text, path), _HEADER_ROWS)]
    splits = [
        (next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []), number, delimiter)
        for number, line in enumerate(head)
        for delimiter in "\x1f,;\t|"  # the first is in no text: a single column is not cut at its commas
    ]
    headers = [split for split in splits if fields.is_header(split[0], column)]
    if not headers:
        first_row: list[str] = max((split[0] for split in splits[:5]), key=len, default=[])
        raise fields.no_column(str(path), first_row, column)
    # Only a lone cell may be a title; once a wider header is seen, later rows are data.
    header, skipped, delimiter = next((split for split in headers if len(split[0]) > 1), headers[0])
    used = [fields.plain(name) for name in fields.needed(header, column)]
    require(len(set(used)) == len(used), f"{path} has two columns of one name among {header}; rename one of them.")

    def rows(quoted: bool) -> Rows:
        dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": f"{delimiter} " in head[skipped]}
        with open_text(path, encoding) as text:
            lines = itertools.islice(_lines(text, path), skipped + 1, None)
            cells = csv.reader(lines, strict=True, quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE, **dialect)
            try:
                for row in cells:
                    where = f"{path} line {skipped + 1 + cells.line_num}"
                    if any(cell.strip() for cell in row) and row != header:
                        fits = len(row) >= len(header) or (quoted and fields.is_header(header[: len(row)], column))
                        require(
                            fits and not any(cell.strip() for cell in row[len(header) :]),
                            f"{where} has {len(row)} cells under {len(header)} headings; quote each {delimiter!r}.",
                        )
                        yield dict(zip(header, row, strict=False)), where
            except csv.Error as error:
                where = f"{path} line {skipped + 1 + cells.line_num}"
                if "field limit" in str(error):
                    raise records.too_large(where) from None
                raise ZSSVDError(f"{where} is not valid CSV ({error}); check its quotes.") from None

    tabbed = (delimiter == "\t" or suffix(path) == ".tsv") and '"' not in head[skipped]
    return rows(quoted=not tabbed or _quotes_enclose(rows, len(header)))


def _quotes_enclose(rows: Callable[[bool], Rows], width: int) -> bool:
    """Whether a tab-separated file was written as CSV is, or has quotes only as part of its text.

    A CSV writer quotes a cell only for a quote, a tab or a line break in it. So its files either have doubled quotes,
    or fall out of shape when quotes are taken literally.
    """
    try:
        cells = (cell for row, _ in rows(False) for cell in row.values() if cell.startswith('"'))
        signs = {'""' in cell or (width == 1 and not cell.endswith('"')) for cell in cells}
    except ZSSVDError:
        return True
    try:
        return True in signs and all(True for _ in rows(True))
    except ZSSVDError:
        return False


@contextmanager
def _seekable(path: Path) -> Iterator[Any]:
    """Parquet and Arrow are read from their ends, and an unpacker cannot seek."""
    try:
        if not is_packed(path):
            with pyarrow.memory_map(str(path)) as mapped:
                yield mapped
            return
        with open_bytes(path) as raw, tempfile.TemporaryFile() as unpacked:
            while block := raw.read(_BLOCK):
                unpacked.write(block)
                _refuse_bomb(path, unpacked.tell())
            unpacked.seek(0)
            yield unpacked
    except (pyarrow.ArrowException, OSError) as error:
        kind = "Parquet" if suffix(path) == ".parquet" else "Arrow"
        raise ZSSVDError(f"{path} is not valid {kind}: {first_line(error)}") from error


def arrow_rows(batches: Any, names: list[str], column: str | None, name: str) -> Rows:
    """Columns that cannot be the text, such as images, are listed but not read."""
    number, needed = 0, fields.needed(names, column)
    for batch in batches:
        for start in range(0, len(batch), 64):
            for row in batch.select(needed).slice(start, 64).to_pylist() if needed else [{}] * len(batch):
                number += 1
                yield dict.fromkeys(names) | row, f"{name} row {number}"


def read_parquet(path: Path, encoding: str | None, column: str | None) -> Rows:
    with _seekable(path) as raw:
        file = parquet.ParquetFile(raw, buffer_size=_BLOCK, pre_buffer=False)
        _refuse_bomb(path, sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
        names = file.schema_arrow.names
        batches = file.iter_batches(batch_size=64, columns=fields.needed(names, column) or names[:1])
        yield from arrow_rows(batches, names, column, str(path))


def read_arrow(path: Path, encoding: str | None, column: str | None) -> Rows:
    with _seekable(path) as raw:
        is_file = raw.read(6) == b"ARROW1"
        raw.seek(0)
        reader = ipc.open_file(raw) if is_file else ipc.open_stream(raw)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        yield from arrow_rows(batches, reader.schema.names, column, str(path))


READERS: dict[str, Callable[[Path, str | None, str | None], Rows]] = {
    ".json": read_json,
    ".jsonl": read_json,
    ".ndjson": read_json,
    ".csv": read_table,
    ".tsv": read_table,
    ".parquet": read_parquet,
    ".arrow": read_arrow,
    ".feather": read_arrow,
}
PLAIN = (".txt", ".md")
SOURCE_CODE = """
.adoc .asm .bash .bat .c .cc .cfg .cjs .clj .cmake .cpp .cs .css .cu .cuh .cxx .dart .el .erl .ex .exs .f90 .fs .go
.gradle .graphql .groovy .h .hh .hpp .hs .htm .html .ini .java .jl .js .jsx .kt .kts .lean .less .lisp .lua .m .markdown
.mdx .mjs .mk .ml .mli .mm .nim .nix .org .php .pl .pm .proto .ps1 .py .pyi .pyx .r .rb .rs .rst .sass .scala .scm .scss
.sh .sol .sql .sv .svelte .swift .tcl .tex .tf .toml .ts .tsx .v .vb .vhd .vue .xml .yaml .yml .zig .zsh
""".split()  # noqa: SIM905
