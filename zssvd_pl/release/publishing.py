"""Bringing a release's folder to what its record says. A kill at any point leaves what the next call finishes."""

import os
import re
import shlex
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from zssvd_pl.compression.checking import ruin_of
from zssvd_pl.data.datamodule import HELD_OUT
from zssvd_pl.evaluation.answers import SHARES, Share
from zssvd_pl.evaluation.bounds import Bound
from zssvd_pl.release.record import File, Record
from zssvd_pl.release.runtimes import Runtime
from zssvd_pl.release.sizing import memory_for
from zssvd_pl.report.card import Memory, model_card
from zssvd_pl.runtime.files import atomic, file_digest, remove_leftovers, text_digest

FIGURES = ("bytes", "kl", "top1", *SHARES)  # that --require knows

_CARD, _NEW_CARD = "README.md", "README.new.md"
_LINKED = (".gguf", ".safetensors")  # others are copied, as people edit them in place


class Published(NamedTuple):
    """One size. `path` is its folder or its first file, `run` has its report, and its `commands` are for within the
    release's folder. `kl` and `top1` are on held-back calibration text, and `shares` are of its answers."""

    size: str
    path: Path
    bytes: int
    kl: float
    top1: float
    commands: list[str]
    run: Path
    shares: dict[str, Share]


class Release(NamedTuple):
    """What is in a release's `folder`: its `models`, the smallest first, and the commands that upload them.

    Attributes:
        edited: The files that somebody else has changed, and that are left as they are.
        unmet: A sentence for each bound that a model misses, and for each that is plainly ruined.
    """

    folder: Path
    runs: Path
    models: list[Published]
    uploads: list[str]
    edited: list[str]
    unmet: list[str]


def publish(
    record: Record, runtime: Runtime, source_card: Mapping[str, Any], cache: int, bounds: Sequence[Bound]
) -> Release:
    """`cache` is the bytes that the record's context takes."""
    if not record.writes:
        return Release(record.folder, record.runs, [], [], [], [])
    whole = [
        one
        for one in record.made.values()
        if all(record.has(file) or (record.folder / name).exists() for name, file in one.files.items())
    ]
    wanted = {name: file for one in record.made.values() for name, file in one.files.items() if one not in whole}
    wanted = {name: file for name, file in wanted.items() if (record.folder / name).exists()}  # their only copies
    wanted |= {name: file for one in whole for name, file in one.files.items()}
    entries = [one.entry for one in sorted(whole, key=lambda one: one.entry.size)]
    memory = Memory(record.context, {entry.name: memory_for(entry.size, cache) for entry in entries})
    card = File(text_digest(text := model_card(entries, source_card, memory)), text=text)
    is_ours = record.is_wanting(_CARD, card) or file_digest(record.folder / _CARD) == card.digest
    wanted[_CARD if is_ours else _NEW_CARD] = card
    edited = _bring_about(record, wanted)
    models = [
        Published(
            one.size.label,
            record.folder / one.entry.name,
            one.entry.size,
            one.entry.results["scores"]["kl"][HELD_OUT],
            one.entry.results["scores"]["top1"][HELD_OUT],
            one.entry.commands,
            record.run_of(one.size),
            {name: Share(*share) for name, share in one.entry.results["answer_shares"].get("model", {}).items()},
        )
        for one in sorted(whole, key=lambda one: one.entry.size)
    ]
    places = [record.folder] if runtime.is_gguf else [model.path for model in models]
    uploads = [_upload(f"{record.stem if runtime.is_gguf else place.name}-{runtime.suffix}", place) for place in places]
    ruins = {one.name: ruin_of(one.results["scores"], one.results["answer_shares"]) for one in entries}
    unmet = [f"{name} is ruined, as {ruin}." for name, ruin in ruins.items() if ruin]
    for model in models:
        figures = model._asdict() | {name: share.share for name, share in model.shares.items()}
        unmet += filter(None, (bound.missed_by(model.path.name, figures) for bound in bounds))
    return Release(record.folder, record.runs, models, uploads, edited + ([] if is_ours else [_CARD]), unmet)


def _bring_about(record: Record, wanted: Mapping[str, File]) -> list[str]:
    """In their order, and what is stale goes last. Gives the names that hold something of somebody else's."""
    missing = {name: file for name, file in wanted.items() if record.is_wanting(name, file) and record.has(file)}
    for name, file in missing.items():
        record.written[name] = list(dict.fromkeys([*record.written.get(name, ()), file.digest]))
    record.save()
    for folder in {(record.folder / name).parent for name in record.written}:
        remove_leftovers(folder, locked=True)
    for name, file in missing.items():
        with atomic(record.folder / name) as partial:
            _put(file, record.runs, partial)
    for name in record.written.keys() - wanted.keys():
        if file_digest(record.folder / name) in record.written[name]:
            (record.folder / name).unlink()
    return [name for name, file in wanted.items() if file_digest(record.folder / name) != file.digest]


def _put(file: File, runs: Path, path: Path) -> None:
    if not file.source:
        path.write_bytes(file.text.encode(errors="backslashreplace"))
        return
    if file.source.endswith(_LINKED):
        with suppress(OSError):  # not every file system has links
            return os.link(runs / file.source, path)
    shutil.copyfile(runs / file.source, path)


def _upload(name: str, folder: Path) -> str:
    """To a repository of the user's, whose name the hub wants short and in ASCII."""
    repository = re.sub(r"[^A-Za-z0-9_.]+|\.{2,}", "-", name)[-96:].strip("-.")
    left_out = ["--exclude", _NEW_CARD] if (folder / _NEW_CARD).exists() else []
    return shlex.join(["hf", "upload", re.sub("-+", "-", repository), str(folder), ".", *left_out])
