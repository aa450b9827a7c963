"""Readers that stream the records of a file, each with its place for error messages."""

import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow
from pyarrow import ipc, parquet

from zssvd_pl.data import chats, fields, records
from zssvd_pl.data.chats import Rows
from zssvd_pl.data.decoding import PACKED_ENDINGS, open_bytes, open_text, unpacked_name
from zssvd_pl.data.tables import table_rows
from zssvd_pl.errors import ZSSVDError, first_line

Options = Mapping[str, str]  # those after `::`

_BLOCK = 2**20
_GAP = re.compile(r"[\s,\ufeff\x1a]*")
_LISTS = ("data", "texts", "rows", "records", "items", "examples", "documents")
_BOMB = 200  # no real text unpacks to so many times its size
_JSON = json.JSONDecoder(strict=False)


def suffix(path: Path) -> str:
    return Path(unpacked_name(path).lower()).suffix


def _refuse_bomb(path: Path, unpacked: int) -> None:
    if unpacked > records.RECORD_LIMIT and unpacked > _BOMB * path.stat().st_size:
        raise ZSSVDError(f"{records.too_large(str(path))} It unpacks to over {_BOMB} times its size.")


def read_blocks(path: Path, options: Options) -> Iterator[str]:
    """Text of any length, unless it is packed, and unpacks to one endless line or to blank ones."""
    unbroken = 0
    with open_text(path, options.get("encoding")) as text:
        while block := text.read(_BLOCK):
            unbroken = 0 if "\n" in block and not block.isspace() else unbroken + len(block)
            _refuse_bomb(path, unbroken)
            yield block


def _lines(path: Path, options: Options) -> Iterator[str]:
    blank = 0
    with open_text(path, options.get("encoding")) as text:
        for number, line in enumerate(iter(lambda: text.readline(records.RECORD_LIMIT + 1), ""), 1):
            if len(line) > records.RECORD_LIMIT:
                raise records.too_large(f"{path} line {number}")
            _refuse_bomb(path, blank := blank + len(line) if line.isspace() else 0)
            yield line


def read_table(path: Path, options: Options) -> Rows:
    return table_rows(lambda: _lines(path, options), path, options.get("column"), int(options.get("header", 0)))


def read_json(path: Path, options: Options) -> Rows:
    """JSON Lines are streamed, and any other JSON is read whole."""
    with open_text(path, options.get("encoding")) as text:
        first = next(filter(None, (text.readline(records.RECORD_LIMIT).strip() for _ in range(9))), "")
    is_lines = first[:1] + first[-1:] in ("{}", "[]", '""') and len(first) < records.RECORD_LIMIT
    for line, piece in enumerate(_lines(path, options) if is_lines else [_whole(path, options)], 1):
        end = 0
        while (start := _GAP.match(piece, end).end()) < len(piece):  # type: ignore[union-attr]
            where = f"{path} line {line}" if is_lines else str(path)
            try:
                value, end = _JSON.raw_decode(piece, start)
            except RecursionError:
                raise records.too_deep(where) from None
            except ValueError as error:
                at, cause = line if is_lines else getattr(error, "lineno", 1), getattr(error, "msg", error)
                raise ZSSVDError(f"{path} line {at} is not valid JSON: {cause}.") from None
            is_array = isinstance(value, list) and suffix(path) == ".json"
            items = value if is_array else _unwrapped(value, options.get("column"))
            yield from ((item, f"{where} item {n}" if items[1:2] else where) for n, item in enumerate(items, 1))


def _whole(path: Path, options: Options) -> str:
    blocks, size, unbroken = [], 0, 0
    for block in read_blocks(path, options):
        blocks.append(block)
        _refuse_bomb(path, size := size + len(block))
        if (unbroken := 0 if '"' in block or "[" in block else unbroken + len(block)) > records.RECORD_LIMIT:
            raise records.too_large(str(path))
    return "".join(blocks)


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


@contextmanager
def _seekable(path: Path) -> Iterator[Any]:
    """Parquet and Arrow are read from their ends, and an unpacker cannot seek."""
    unpacked = bytearray()
    if PACKED_ENDINGS.search(path.name):
        with open_bytes(path) as raw:
            while block := raw.read(_BLOCK):
                unpacked += block
                _refuse_bomb(path, len(unpacked))
    try:
        with pyarrow.BufferReader(unpacked) if unpacked else pyarrow.memory_map(str(path)) as opened:
            yield opened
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


def read_parquet(path: Path, options: Options) -> Rows:
    with _seekable(path) as raw:
        file = parquet.ParquetFile(raw, buffer_size=_BLOCK, pre_buffer=False)
        _refuse_bomb(path, sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)))
        names, column = file.schema_arrow.names, options.get("column")
        batches = file.iter_batches(batch_size=64, columns=fields.needed(names, column) or names[:1])
        yield from arrow_rows(batches, names, column, str(path))


def read_arrow(path: Path, options: Options) -> Rows:
    with _seekable(path) as raw:
        is_file = raw.read(6) == b"ARROW1"
        raw.seek(0)
        reader = ipc.open_file(raw) if is_file else ipc.open_stream(raw)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        yield from arrow_rows(batches, reader.schema.names, options.get("column"), str(path))


READERS: dict[str, Callable[[Path, Options], Rows]] = {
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
