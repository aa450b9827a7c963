"""Which files of a folder hold a split. The `datasets` library knows the cards and the usual names of files."""

import contextlib
import glob
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from zssvd_pl.data import formats
from zssvd_pl.errors import ZSSVDError, first_line, require

_USUAL_SPLITS = {"calibration": ["train"], "evaluation": ["test", "validation", "train"]}
_KEYWORDS = {"train": {"train", "training"}, "validation": {"validation", "valid", "val", "dev"}, "test": {"test"}}
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|changelog|citation|notice|datasheet)\b.*", re.IGNORECASE)
_SETTINGS: tuple[str, ...] = (
    "config.json",
    "dataset_info.json",
    "dataset_infos.json",
    "dataset_dict.json",
    "state.json",
)
_SETTINGS += ("package.json", "package-lock.json", "tsconfig.json", "composer.json")


def choose_split(splits: Iterable[str], asked: str | None, role: str, name: str) -> str:
    splits = [str(split) for split in splits]
    chosen = next((split for split in ([asked] if asked else _USUAL_SPLITS[role]) if split in splits), None)
    require(
        chosen,
        f"{name} has no split {asked or _USUAL_SPLITS[role][0]!r}, only {', '.join(map(repr, splits)) or 'none'}. "
        "Add ::split=NAME to the source, or from Python pass one split.",
    )
    return str(chosen)


def data_files(files: Iterable[Path]) -> list[Path]:
    """Those that can be read, without what only describes a dataset. In a folder of notes a README is one of them."""
    endings = (*formats.PLAIN, *formats.READERS)
    known = sorted(f for f in files if f.is_file() and f.name not in _SETTINGS and formats.suffix(f) in endings)
    data = [
        file for file in known if not (formats.suffix(file) in formats.PLAIN and _ABOUT_THE_DATA.fullmatch(file.name))
    ]
    return known if all(formats.suffix(file) == ".md" for file in data) and not any(map(_is_card, known)) else data


class Found(NamedTuple):
    """What a folder or a pattern holds.

    Attributes:
        files: Those to read, and `split` their split if there are any.
        unreadable: Those of no kind that is read.
        left_out: Those that are hidden, or only describe the data.
    """

    files: list[Path]
    split: str | None = None
    unreadable: Sequence[Path] = ()
    left_out: Sequence[Path] = ()


def matching_files(pattern: Path) -> Found:
    paths = [Path(name) for name in glob.glob(str(pattern), recursive=True) if not os.path.isdir(name)]
    return _with_the_rest(Found(sorted([*data_files(paths), *_source_code(paths)])), paths)


def folder_files(folder: Path, config: str | None, split: str | None, role: str) -> Found:
    """A folder that is mostly source code has no splits: its `test` is a part of it."""
    visible, hidden = list[Path](), list[Path]()
    for place, folders, names in os.walk(folder):
        hidden += [Path(place, name) for name in (*folders, *names) if name.startswith(".")]
        folders[:] = [name for name in folders if not name.startswith(".")]
        visible += [Path(place, name) for name in names if not name.startswith(".")]
        visible += [link for name in folders if (link := Path(place, name)).is_symlink()]
    files, code = data_files(visible), _source_code(visible)
    if code and not (config or split or any(map(_is_card, visible))):
        found = Found(sorted([*files, *code]))
    else:
        found = Found(*_split_files(folder, files, config, split, role))
    return _with_the_rest(found._replace(left_out=hidden), visible)


def _source_code(paths: Sequence[Path]) -> list[Path]:
    """Unless it only goes with the data: with more bytes of records, or with text files that are named as splits."""
    code = [path for path in paths if path.is_file() and _is_code(path)]
    data = [
        file
        for file in data_files(paths)
        if formats.suffix(file) in formats.READERS or any(file.stem.casefold() in names for names in _KEYWORDS.values())
    ]
    return code if sum(file.stat().st_size for file in code) > sum(file.stat().st_size for file in data) else []


def _is_code(file: Path) -> bool:
    return file.name in ("Makefile", "Dockerfile") or formats.suffix(file) in formats.SOURCE_CODE


def _with_the_rest(found: Found, paths: Sequence[Path]) -> Found:
    """The files of other splits are neither unreadable nor left out."""
    rest = sorted(set(paths) - set(found.files) - set(data_files(paths)))
    about = {path for path in rest if path.name in _SETTINGS or _ABOUT_THE_DATA.fullmatch(path.name)}
    unreadable = [path for path in rest if path not in about]
    return found._replace(unreadable=unreadable, left_out=sorted([*found.left_out, *about]))


def _split_files(
    folder: Path, files: list[Path], config: str | None, split: str | None, role: str
) -> tuple[list[Path], str | None]:
    endings = ", ".join((*formats.PLAIN, *formats.READERS))
    require(files, f"{folder} holds no text files; source code and these endings are read: {endings}.")
    splits = _declared(folder, config)
    if splits is None:
        splits = _inferred(folder, files)
        if splits is None and not split:
            return files, None
        splits = splits or {"train": files}
    chosen = choose_split(splits, split, role, str(folder))
    require(splits[chosen], f"The split {chosen} of {folder} has no text files; these endings are read: {endings}.")
    return splits[chosen], chosen


def _inferred(folder: Path, files: list[Path]) -> dict[str, list[Path]] | None:
    """The splits that the files' names give; None if they give none. Without a train split, the other files are it."""
    splits = {name: present for name, some in _by_name(folder).items() if (present := sorted(set(some) & set(files)))}
    if not splits.keys() - {"train"}:  # the library calls everything that, and knows the words only in lower case
        words = {file: set(re.split(r"[^a-z]+", str(file.relative_to(folder)).casefold())) for file in files}
        splits = {
            name: present for name, keys in _KEYWORDS.items() if (present := [f for f in files if words[f] & keys])
        }
    others = sorted(set(files).difference(*splits.values()))
    if all(formats.suffix(file) in formats.PLAIN for file in files) and 2 * len(others) > len(files):
        return None  # a note that happens to be called test.txt makes no split
    return ({"train": others} if others and "train" not in splits else {}) | splits if splits else None


def _is_card(file: Path) -> bool:
    if file.name != "README.md" or not file.is_file():
        return False
    with file.open("rb") as opened:
        return bool(re.match(rb"(\xef\xbb\xbf)?---\s.*^(configs|dataset_info):", opened.read(2**20), re.S | re.M))


def _declared(folder: Path, config: str | None) -> dict[str, list[Path]] | None:
    """The splits of a config in the folder's dataset card; None if it declares none."""
    from datasets.data_files import sanitize_patterns
    from datasets.utils.metadata import MetadataConfigs
    from huggingface_hub import DatasetCard

    card = folder / "README.md"
    try:
        is_card = card.is_file() and _is_card(card)
        metadata = DatasetCard(card.read_text(encoding="utf-8-sig")).data if is_card else None
        configs: Any = MetadataConfigs.from_dataset_card_data(metadata) if metadata is not None else {}
    except Exception as error:  # YAML and the two libraries share no base class
        raise ZSSVDError(
            f"Cannot read the dataset card {card}: {first_line(error)}. Name the files instead."
        ) from error
    if not configs:
        require(not config, f"{folder} declares no configs; name the config's own folder instead.")
        return None
    config = config or configs.get_default_config_name()
    require(
        config in configs, f"{folder} has the configs {', '.join(configs)}; add one as ::config=NAME to the source."
    )
    base = folder / configs[config].get("data_dir", "")
    if "data_files" not in configs[config]:
        return {name: data_files(files) for name, files in _by_name(base).items()}
    patterns = sanitize_patterns(configs[config]["data_files"])
    return {str(name): data_files(_resolved(base, globs, within=folder)) for name, globs in patterns.items()}


def _by_name(folder: Path) -> dict[str, list[Path]]:
    from datasets.data_files import get_data_patterns

    try:
        patterns = get_data_patterns(glob.escape(folder.as_posix()))
    except FileNotFoundError:
        return {}
    return {str(name): _resolved(folder, globs, within=folder) for name, globs in patterns.items()}


def _resolved(base: Path, patterns: Iterable[str], within: Path) -> list[Path]:
    """A card is somebody else's file, so it may name nothing outside its own folder."""
    from datasets.data_files import resolve_pattern

    found = set()
    for pattern in patterns:
        inside = "://" not in pattern and Path(os.path.abspath(base / pattern)).is_relative_to(os.path.abspath(within))
        require(inside, f"The dataset card of {within} names {pattern}, which is outside it; name the files instead.")
        with contextlib.suppress(FileNotFoundError):
            found |= set(map(Path, resolve_pattern(pattern, glob.escape(base.as_posix()))))
    return sorted(found)
