"""The rows of a CSV or TSV file, under a header that is never taken from a row of data."""

import csv
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from zssvd_pl.data import fields, records
from zssvd_pl.data.chats import Rows
from zssvd_pl.errors import ZSSVDError, require

_HEAD_ROWS, _HEAD_LENGTH = 30, 100_000
_DELIMITERS = "\x1f,;\t|"  # the first is in no text: a single column is not cut at its commas


def table_rows(lines: Callable[[], Iterator[str]], path: Path, column: str | None, given: int | None) -> Rows:
    """`given` is the header's line, if the user has named it."""
    csv.field_size_limit(max(csv.field_size_limit(), records.RECORD_LIMIT))
    skipped = (given or 1) - 1
    head = [line[:_HEAD_LENGTH] for line in itertools.islice(lines(), skipped, skipped + _HEAD_ROWS)]
    header, at, delimiter = _header(head, path, column, bool(given))
    used = [fields.plain(name) for name in fields.needed(header, column)]
    require(len(set(used)) == len(used), f"{path} has two columns of one name among {header}; rename one of them.")
    dialect: dict[str, Any] = {"delimiter": delimiter, "skipinitialspace": f"{delimiter} " in head[at], "strict": True}

    def rows(quoted: bool) -> Rows:
        quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
        cells = csv.reader(itertools.islice(lines(), skipped + at + 1, None), quoting=quoting, **dialect)
        try:
            for row in cells:
                where = f"{path} line {skipped + at + 1 + cells.line_num}"
                if _filled(row) and row != header:
                    fits = len(row) >= len(header) or (quoted and fields.is_header(header[: len(row)], column))
                    require(
                        fits and not _filled(row[len(header) :]),
                        f"{where} has {len(row)} cells under {len(header)} headings; quote each {delimiter!r}.",
                    )
                    yield dict(zip(header, row, strict=False)), where
        except csv.Error as error:
            where = f"{path} line {skipped + at + 1 + cells.line_num}"
            invalid = ZSSVDError(f"{where} is not valid CSV ({error}); check its quotes.")
            raise records.too_large(where) if "field limit" in str(error) else invalid from None

    tabbed = (delimiter == "\t" or ".tsv" in path.name.lower()) and '"' not in head[at]
    return rows(quoted=not tabbed or _quotes_enclose(rows, len(header)))


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _header(head: list[str], path: Path, column: str | None, is_first: bool) -> tuple[list[str], int, str]:
    """Its cells, its place in the `head`, and its delimiter. Only narrower titles may stand above it."""
    tables = {
        delimiter: [next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []) for line in head]
        for delimiter in _DELIMITERS
    }
    found = [
        (row, at, delimiter)
        for delimiter, rows in tables.items()
        for at, row in enumerate(rows[:1] if is_first else rows)
        if fields.is_header(row, column)
    ]
    sure = [one for one in found if is_first or _heads(tables[one[2]], one[1], column)]
    if sure and len({at for _, at, _ in sure}) == 1:
        return max(sure, key=lambda one: len(one[0]))
    first = max((rows[0] for rows in tables.values() if rows), key=len, default=[])
    require(
        not found,
        f"The header of {path} is unclear: line {max((at for _, at, _ in found), default=0) + 1} names a column of "
        f"text, but may be data. The first line has {', '.join(repr(cell[:40]) for cell in first[:20])}. Add "
        "::column=NAME, or the header's line as ::header=N, to the source.",
    )
    raise fields.no_column(str(path), first, column)


def _heads(rows: list[list[str]], at: int, column: str | None) -> bool:
    above, row = list(map(_filled, rows[:at])), rows[at]
    if above and (max(above) >= _filled(row) or (max(above) > 1 and above[-1])):
        return False
    places = [row.index(name) for name in fields.needed(row, column)]
    return not any(later[n : n + 1] == [row[n]] for later in rows[at + 1 :] if later != row for n in places)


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
