"""A source of text, of whatever kind, as one stream of strings."""

import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from zssvd_pl.data import formats
from zssvd_pl.data.records import record_text
from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.runtime.hub import require_hub

Source = str | os.PathLike | Iterable[Any]
Role = Literal["calibration", "evaluation"]

HUB_CHARACTERS = 200_000_000  # how much of a hub dataset is streamed and sampled from
_SEPARATOR = "\n\n"
_OPTIONS = ("config", "split", "column", "encoding")


@dataclass(frozen=True)
class Preset:
    """A standard corpus: the arguments of `load_dataset` for each role, and how many rows are evaluated."""

    path: str
    column: str
    calibration: dict[str, Any]
    evaluation: dict[str, Any]
    evaluation_rows: int | None = None


PRESETS = {
    "wikitext2": Preset(
        "Salesforce/wikitext",
        "text",
        {"name": "wikitext-2-raw-v1", "split": "train"},
        {"name": "wikitext-2-raw-v1", "split": "test"},
    ),
    "ptb": Preset(  # the main branch holds only a loading script
        "ptb-text-only/ptb_text_only",
        "sentence",
        {"revision": "refs/convert/parquet", "split": "train"},
        {"revision": "refs/convert/parquet", "split": "test"},
    ),
    "c4": Preset(
        "allenai/c4",
        "text",
        {"data_files": {"train": "en/c4-train.00000-of-01024.json.gz"}, "split": "train", "streaming": True},
        {
            "data_files": {"validation": "en/c4-validation.00000-of-00008.json.gz"},
            "split": "validation",
            "streaming": True,
        },
        evaluation_rows=2000,
    ),
}


def parse(source: str | os.PathLike) -> tuple[str, dict[str, str]]:
    """Split `PLACE::key=value::key=value`."""
    place, *pairs = os.fspath(source).split("::")
    require(place, "A text source is empty; give a preset, a hub dataset, a file or a folder.")
    options = dict(pair.partition("=")[::2] for pair in pairs)
    for key, value in options.items():
        require(key in _OPTIONS and value, f"Bad option {key!r} in {source}; write ::KEY=VALUE with one of {_OPTIONS}.")
    return os.path.expanduser(place), options


def is_named(source: Source) -> bool:
    return isinstance(source, str | os.PathLike)


def is_preset(source: Source) -> bool:
    return isinstance(source, str) and source in PRESETS


def describe(source: Source) -> str | None:
    """A spelling that finds the same text from any folder; None for text that is only in memory."""
    if not isinstance(source, str | os.PathLike):
        return None
    place, separator, options = os.fspath(source).partition("::")
    local = place not in PRESETS and os.path.exists(os.path.expanduser(place))
    return (os.path.abspath(os.path.expanduser(place)) if local else place) + separator + options


def short_name(source: Source) -> str:
    if not isinstance(source, str | os.PathLike):
        return "text"
    place, _ = parse(source)
    return Path(Path(place).resolve().name.removesuffix(".gz")).stem if os.path.exists(place) else place


def stream(source: Source, role: Role, tokenizer: Any) -> Iterator[str]:
    """Strings that, put end to end, are the source's text. Records and files are parted by an empty line."""
    if not isinstance(source, str | os.PathLike):
        require(not isinstance(source, dict), "Expected texts or one dataset split, not a mapping; pick a split.")
        return _joined(_numbered(source, "The given text"), None, tokenizer)
    place, options = parse(source)
    if place in PRESETS:
        return _preset(PRESETS[place], role, options)
    if os.path.exists(place):
        return _local(Path(place), options, tokenizer)
    require_hub(place, "dataset", "give a local text file or folder")
    rows = _hub_rows(place, {"name": options.get("config"), "split": options.get("split"), "streaming": True}, role)
    return _limited(_joined(_numbered(rows, place), options.get("column"), tokenizer))


def _numbered(rows: Iterable[Any], name: str) -> formats.Records:
    return ((row, f"{name} row {number}") for number, row in enumerate(rows, 1))


def _joined(rows: formats.Records, column: str | None, tokenizer: Any) -> Iterator[str]:
    texts = (text for row, where in rows if (text := record_text(row, column, tokenizer, where)).strip())
    return _parted([text] for text in texts)


def _parted(documents: Iterable[Iterable[str]]) -> Iterator[str]:
    for number, document in enumerate(documents):
        if number:
            yield _SEPARATOR
        yield from document


def _limited(pieces: Iterator[str]) -> Iterator[str]:
    seen = 0
    for piece in pieces:
        yield piece
        if (seen := seen + len(piece)) >= HUB_CHARACTERS:
            return


def _local(path: Path, options: dict[str, str], tokenizer: Any) -> Iterator[str]:
    column, encoding = options.get("column"), options.get("encoding")
    require(not options.keys() & {"config", "split"}, f"{path} is local and has no config or split; name the file.")
    if (path / "state.json").is_file() and (path / "dataset_info.json").is_file():
        import datasets

        return _joined(_numbered(datasets.load_from_disk(path), str(path)), column, tokenizer)

    def read(file: Path) -> Iterator[str]:
        if reader := formats.READERS.get(formats.suffix(file)):
            return _joined(reader(file, encoding, column), column, tokenizer)
        return formats.read_blocks(file, encoding)

    if not path.is_dir():
        return read(path)
    endings = (*formats.PLAIN, *formats.READERS)
    visible = (file for file in path.rglob("*") if not any(p.startswith(".") for p in file.relative_to(path).parts))
    files = sorted(file for file in visible if file.is_file() and formats.suffix(file) in endings)
    require(files, f"{path} holds no text files; these endings are read: {', '.join(endings)}.")
    return _parted(map(read, files))


def _preset(preset: Preset, role: Role, options: dict[str, str]) -> Iterator[str]:
    """Unlike other sources, a preset keeps its blank rows: published perplexities include them."""
    require(not options, f"A preset takes no options; name the dataset itself, {preset.path}.")
    require_hub(preset.path, "dataset", "give a local text file or folder in place of the preset")
    rows = _hub_rows(preset.path, getattr(preset, role), role)
    rows = itertools.islice(rows, preset.evaluation_rows if role == "evaluation" else None)
    return _limited(_parted([row[preset.column]] for row in rows))


def _hub_rows(path: str, arguments: dict[str, Any], role: Role) -> Iterator[Any]:
    import datasets

    try:
        dataset = datasets.load_dataset(path, **arguments)
        if isinstance(dataset, dict):
            usual = ["train"] if role == "calibration" else ["test", "validation", "train"]
            split = next((name for name in usual if name in dataset), None)
            require(split, f"it has the splits {', '.join(dataset)}")
            dataset = dataset[split]
        yield from dataset
    except Exception as error:  # datasets has no common base class for these
        raise ZSSVDError(
            f"Cannot load the dataset {path}: {first_line(error)}. "
            "Set ::config=NAME or ::split=NAME after its name, or give a local file."
        ) from error
