"""A model's own calibration text: what it is made of, and the file that keeps it for later runs."""

import json
from pathlib import Path

from zssvd_pl.data.datamodule import Reader
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime.cache import digest
from zssvd_pl.runtime.eviction import default_folder, write_problem
from zssvd_pl.runtime.files import write_text
from zssvd_pl.writing.writer import Part, Written

CALIBRATION = (
    Part("chat", 0.35, 2),
    Part("document", 0.3, 2, 512),
    Part("document", 0.15, 1),
    Part("piece", 0.2, 4, 128),
)
ANSWERS = (Part("chat", 1.0, 1),)
_VERSION = 1  # part of the file's name; raise it when the scripts change


def own_text_path(source: SourceModel, windows: int, seq_len: int, seed: int, otherwise: Path) -> Path:
    """In the cache, or if that cannot be written in the folder `otherwise`."""
    folder, reader = default_folder().with_name("text"), Reader.of(source.skeleton, source.tokenizer)
    key = digest(_VERSION, source.fingerprints, source.settings, reader.fingerprint(), windows, seq_len, seed)
    return (otherwise if write_problem(folder) else folder) / f"own-text-{key}.jsonl"


def save_own_text(written: Written, path: Path) -> None:
    """A record for each window, so that a run cuts them as they were written."""
    write_text(path, "".join(json.dumps({"input_ids": window}) + "\n" for window in written.ids.tolist()))
