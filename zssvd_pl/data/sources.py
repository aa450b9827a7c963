"""A source, of whatever kind, as one stream of text or of token ids."""

import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from zssvd_pl.data import fields, formats, splits
from zssvd_pl.data.chats import Rows
from zssvd_pl.data.decoding import PACKED_ENDINGS
from zssvd_pl.data.presets import PRESETS, hub_rows
from zssvd_pl.data.records import Piece, RecordReader, Tally
from zssvd_pl.errors import require
from zssvd_pl.runtime.hub import require_hub_id

Source = str | os.PathLike | Iterable[Any]
Role = Literal["calibration", "evaluation"]

STREAMED_CHARACTERS = 200_000_000  # how much of a hub dataset or an iterable one is read and sampled from
_SEPARATOR = "\n\n"
_SAVED_DATASETS = (["dataset_dict.json"], ["state.json", "dataset_info.json"])
_LIKE_A_PATH = re.compile(r"\S*/\S*|\S+\.[a-z]\w*|[/~].*\.[a-z]\w*")  # or a hub id
_OPTIONS = ("config", "split", "column", "header", "encoding", "weight")


def parse(source: str | os.PathLike) -> tuple[str, dict[str, str]]:
    """Split `PLACE::key=value::key=value`."""
    place, *pairs = os.fspath(source).split("::")
    require(place, "A text source is empty; give a preset, a hub dataset, a file or a folder.")
    options = dict(pair.partition("=")[::2] for pair in pairs)
    for key, value in options.items():
        require(key in _OPTIONS and value, f"Bad option {key!r} in {source}; write ::KEY=VALUE with one of {_OPTIONS}.")
    require(re.fullmatch(r"[1-9]\d{0,5}", options.get("header", "1")), f"The header in {source} is a line's number.")
    weight = options.get("weight", "1")
    require(re.fullmatch(r"\d*\.?\d+", weight) and float(weight), f"The weight in {source} must be a number above 0.")
    return os.path.expanduser(place), options


def weight_of(source: Source) -> float | None:
    weight = parse(source)[1].get("weight") if isinstance(source, str | os.PathLike) else None
    return float(weight) if weight else None


def is_named(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def is_preset(source: Source) -> bool:
    return isinstance(source, str) and source.partition("::weight=")[0] in PRESETS


def members(source: Source) -> list[Source]:
    """A list whose items all name sources stands for those sources. Any other list holds texts or records."""
    return list(source) if isinstance(source, list | tuple) and source and all(map(_is_a_name, source)) else [source]


def _is_a_name(item: object) -> bool:
    """A misspelt one counts too, so that it gets its error."""
    if not isinstance(item, str):
        return isinstance(item, os.PathLike)
    place = item.partition("::")[0]
    return place in PRESETS or os.path.exists(os.path.expanduser(place)) or bool(_LIKE_A_PATH.fullmatch(place))


def describe(source: Source) -> str | list[Any] | None:
    """A spelling that finds the same text from any folder; None for text that is only in memory."""
    if not isinstance(source, str | os.PathLike):
        return None if members(source)[0] is source else [describe(member) for member in source]
    place, separator, options = os.fspath(source).partition("::")
    local = place not in PRESETS and (os.path.exists(os.path.expanduser(place)) or glob.has_magic(place))
    return (os.path.abspath(os.path.expanduser(place)) if local else place) + separator + options


def short_name(source: Source) -> str:
    if not isinstance(source, str | os.PathLike):
        return "text"
    place, _ = parse(source)
    if os.path.exists(place) or glob.has_magic(place):
        return Path(PACKED_ENDINGS.sub("", Path(place).resolve().name)).stem
    return place


class Stream:
    """Pieces that, put end to end, are a source's text or its token ids. Records and files are parted by an empty line.

    Once it has been read, it can say what was read.
    """

    def __init__(self, source: Source, role: Role, tokenizer: Any) -> None:
        self._source, self._role, self._tokenizer = source, role, tokenizer
        self._place, self._options = parse(source) if isinstance(source, str | os.PathLike) else ("the given data", {})
        self._options.pop("weight", None)
        self.files: list[Path] = []
        self.split: str | None = None
        self.tally = Tally()
        self._unreadable: Sequence[Path] = ()
        self._left_out: Sequence[Path] = ()

    def __iter__(self) -> Iterator[Piece]:
        return self.joined(self.documents())

    def joined(self, documents: Iterable[Iterable[Piece]]) -> Iterator[Piece]:
        return end_to_end(documents, f"{self._place} holds both text and token ids; name one ::column.")

    def summary(self) -> str:
        """Which files, split and fields were read, and whether the chat template was used."""
        listed = _listed([file for file in self.files if str(file) != os.path.abspath(self._place)])
        read = list(self.tally.fields)
        template = "chat template used" if self.tally.kinds["chats"] else "no chat template"
        parts = [
            f"{self._place} ({listed})" if listed else self._place,
            f"split {self.split}" if self.split else "",
            f"field{'s' if len(read) > 1 or '+' in read[0] else ''} {', '.join(read[:4])}" if read else "",
            "token ids" if self.tally.kinds["tokens"] else template,
            f"not read: {_listed(self._left_out)}" if self._left_out else "",
        ]
        return "; ".join(filter(None, parts))

    def notices(self) -> Iterator[str]:
        """Of what was skipped. They are shared with the model, so they hold no paths."""
        if count := self.tally.skipped:
            first = self.tally.first_skipped.rpartition(os.sep)[2]
            yield f"Skipped {count:,} {self._role} row{'s' if count > 1 else ''} without text, such as {first}."
        if self._unreadable:
            yield (
                f"Skipped in the {self._role} text: {_listed(self._unreadable)}. To read such a file as plain text, "
                "name it as a source of its own, as in '[FOLDER, FILE]'."
            )

    def origins(self) -> set[object]:
        """Equal ones hold the same rows."""
        fields = frozenset(self.tally.fields)
        if self.files or not is_named(self._source):
            return {(file.resolve(), self.split if file.is_dir() else None, fields) for file in self.files}
        return {(self._place, self._options.get("config"), self.split, fields)}

    def documents(self) -> Iterable[Iterable[Piece]]:
        place, options = self._place, self._options
        if not is_named(self._source):
            return self._object(self._source, "The given data")
        if place in PRESETS:
            return self._preset()
        if any(all(Path(place, name).is_file() for name in names) for names in _SAVED_DATASETS):
            import datasets

            require(not options.keys() & {"config", "encoding"}, f"{place} is a saved dataset; leave out that option.")
            self.files = [Path(os.path.abspath(place))]
            return self._object(datasets.load_from_disk(place), place)
        if os.path.exists(place) or glob.has_magic(place):
            self.files, self.split, self._unreadable, self._left_out = self._local_files()
            require(
                "column" not in options or any(formats.suffix(file) in formats.READERS for file in self.files),
                f"{place} is plain text and has no column {options.get('column')!r}; leave out ::column.",
            )
            return itertools.chain.from_iterable(map(self._file, self.files))
        require_hub_id(place)
        arguments = {"name": options.get("config"), "split": options.get("split"), "streaming": True}
        rows, self.split = hub_rows(place, arguments, self._role)
        return _limited(self._records(_numbered(rows, place), place))

    def _local_files(self) -> splits.Found:
        path = Path(os.path.abspath(self._place))
        config, split = self._options.get("config"), self._options.get("split")
        if path.is_dir():
            return splits.folder_files(path, config, split, self._role)
        require(not (config or split), f"{self._place} names files, which have no config or split; give their folder.")
        found = splits.Found([path]) if path.exists() else splits.matching_files(path)
        require(found.files, f"{self._place} matches no text file; check the pattern.")
        return found

    def _file(self, file: Path) -> Iterator[Iterable[Piece]]:
        if reader := formats.READERS.get(formats.suffix(file)):
            return self._records(reader(file, self._options), str(file))
        return iter([formats.read_blocks(file, self._options)])

    def _object(self, data: Any, name: str) -> Iterator[Iterable[Piece]]:
        """Whatever Python holds: splits, columns, a table, a dataset, or any iterable of records."""
        column, kind = self._options.get("column"), type(data).__name__
        if isinstance(data, Mapping) and not fields.is_header(list(data), column):
            self.split = splits.choose_split(data, self._options.get("split"), self._role, name)
            data, kind = data[self.split], type(data[self.split]).__name__
        else:
            require("split" not in self._options, f"{name} is one dataset and has no splits; leave out ::split.")
        require(isinstance(data, Iterable) or hasattr(data, "to_batches"), f"Expected texts or a dataset; got {kind}.")
        require(not isinstance(data, str | bytes), f"Expected a list of texts or records; got {kind}.")
        documents = self._records(_rows_of(data, column, name), name)
        return _limited(documents) if kind == "IterableDataset" else documents

    def _preset(self) -> Iterator[Iterable[Piece]]:
        """Unlike other sources, a preset keeps its blank rows: published perplexities include them."""
        preset = PRESETS[self._place]
        require(not self._options, f"A preset takes no options; name the dataset itself, {preset.path}.")
        rows, self.split = hub_rows(preset.path, getattr(preset, self._role), self._role)
        self.tally.fields[preset.column] = None
        rows = itertools.islice(rows, preset.evaluation_rows if self._role == "evaluation" else None)
        return _limited([row[preset.column]] for row in rows)

    def _records(self, rows: Rows, name: str) -> Iterator[list[Piece]]:
        reader = RecordReader(name, self._options.get("column"), self._tokenizer, self.tally)
        return ([piece] for piece in reader.pieces(rows))


def end_to_end(documents: Iterable[Iterable[Piece]], if_mixed: str) -> Iterator[Piece]:
    kind = None
    for number, document in enumerate(documents):
        for place, piece in enumerate(document):
            kind = kind or (str if isinstance(piece, str) else list)
            require(isinstance(piece, kind), if_mixed)
            if number and not place and kind is str:
                yield _SEPARATOR
            yield piece


def _listed(files: Sequence[Path]) -> str:
    names = [file.name for file in files]
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} files, {names[0]} to {names[-1]}"


def _rows_of(data: Any, column: str | None, name: str) -> Rows:
    if isinstance(data, Mapping):  # of columns
        lengths = {
            len(values) if hasattr(values, "__len__") and not isinstance(values, str) else None
            for values in data.values()
        }
        require(
            None not in lengths and len(lengths) == 1,
            f"{name} is one record, or has columns of unequal length; pass a list of records.",
        )
        keys = list(data)
        data = (dict(zip(keys, values, strict=True)) for values in zip(*data.values(), strict=True))
    elif hasattr(data, "to_batches"):  # an Arrow table
        return formats.arrow_rows(data.to_batches(), data.schema.names, column, name)
    elif (
        type(data).__name__ == "Dataset" and getattr(data, "format", {}).get("type", "") is None
    ):  # no transform is set
        return formats.arrow_rows(data.with_format("arrow").iter(256), list(data.column_names), column, name)
    elif hasattr(data, "iter_rows"):  # polars
        data = data.iter_rows(named=True)
    elif hasattr(data, "itertuples"):  # pandas
        frame = data
        pieces = (frame.iloc[start : start + 256].astype(object) for start in range(0, len(frame), 256))
        data = (row for piece in pieces for row in piece.where(piece.notna(), None).to_dict("records"))
    return _numbered(data, name)


def _numbered(rows: Iterable[Any], name: str) -> Rows:
    return ((row, f"{name} row {number}") for number, row in enumerate(rows, 1))


def _limited(documents: Iterable[list[Piece]]) -> Iterator[list[Piece]]:
    seen = 0
    for document in documents:
        yield document
        if (seen := seen + len(document[0]) + len(_SEPARATOR)) >= STREAMED_CHARACTERS:
            return
