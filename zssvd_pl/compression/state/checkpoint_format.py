"""The checkpoint format: a Lightning checkpoint whose `state_dict` holds only the compressed layers' tensors."""

import contextlib
import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins import CheckpointIO

from zssvd_pl.compression.plan.method import CHOICES, SIZES
from zssvd_pl.compression.state.migration import completed, migrate
from zssvd_pl.compression.state.results import versions
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.errors import ZSSVDError, first_line, require
from zssvd_pl.portable.layout_zssvd import schemes_from_json
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.files import atomic

FORMAT_VERSION = 5
KEY = "zssvd"

_DATA_SETTINGS = (
    "seq_len",
    "calibration_windows",
    "held_back_windows",
    "evaluation_windows",
    "seed",
    "bos_per_window",
    "generated_share",
    "align_chats",
)
_METHOD_SETTINGS = (*SIZES, "include", "exclude", "format", *CHOICES)
_OF_THE_SOURCE = {
    "model": "the source model's weights, --model.text_only or --model.rotate differ",
    "buffers": "the source model's buffers differ",
    "code": "the source model's own code differs",
}
_OF_THE_TEXT = {
    "calibration": "the calibration text differs",
    "evaluation": "the evaluation sets differ",
}


def file_name(iteration: int) -> str:
    return f"iteration-{iteration:03d}.ckpt"


def read_checkpoint(path: str | Path, verify: bool = True) -> dict[str, Any]:
    """Map a checkpoint into memory without unpickling any code. `verify` first checks every tensor's checksum."""
    require(Path(path).is_file(), f"The checkpoint {path} does not exist; a run keeps them in RUN/checkpoints.")
    try:
        with zipfile.ZipFile(path) as archive:
            if verify and (broken := archive.testzip()):
                raise zipfile.BadZipFile(f"the checksum of {broken} is wrong")
        with HOST:
            checkpoint = torch.load(path, map_location=HOST, weights_only=True, mmap=True)
    except pickle.UnpicklingError as error:
        raise ZSSVDError(f"{path} is damaged or holds more than tensors and plain data; use another one.") from error
    except Exception as error:  # damaged bytes can raise nearly anything
        raise ZSSVDError(f"The checkpoint {path} is damaged ({first_line(error)}); use an earlier one.") from error
    require(isinstance(checkpoint, dict) and KEY in checkpoint, f"{path} is not a checkpoint of zssvd_pl.")
    version = checkpoint[KEY]["format_version"]
    require(version <= FORMAT_VERSION, f"{path} has format version {version}, which is too new; upgrade zssvd_pl.")
    migrate(checkpoint[KEY]["results"], version)
    # A file must not be able to grant itself trust.
    settings = checkpoint[KEY]["results"]["settings"]["model"]
    settings.pop("trust_remote_code", None)
    if Path(settings.get("gguf_template") or path).expanduser().is_dir():  # a checkout, whose code would be run
        del settings["gguf_template"]
    return dict(checkpoint)


def newest_intact(folder: Path) -> Path | None:
    """Of a run's checkpoints: `last.ckpt`, unless that is damaged or a kill came before it."""
    for path in (folder / "last.ckpt", *sorted(folder.glob("iteration-*.ckpt"), reverse=True)):
        with contextlib.suppress(ZSSVDError):
            read_checkpoint(path)
            return path
    return None


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    with atomic(path) as partial, partial.open("wb") as file:
        torch.save(checkpoint, file)


def snapshot_of(checkpoint: dict[str, Any]) -> Snapshot:
    return Snapshot(schemes_from_json(checkpoint[KEY]["forms"]), checkpoint["state_dict"])


def differences(saved: dict[str, Any], now: dict[str, Any], with_data: bool) -> list[str]:
    """How two runs, each given as its results, differ in what decides their weights and scores."""
    saved = completed(saved, now)
    found = list(_differing("--model", saved["settings"]["model"], now["settings"]["model"], _METHOD_SETTINGS))
    data = []
    if with_data:
        data = list(_differing("--data", saved["settings"]["data"], now["settings"]["data"], _DATA_SETTINGS))
    compared = _OF_THE_SOURCE | (_OF_THE_TEXT if with_data and not data else {})
    theirs, ours = saved["fingerprints"], now["fingerprints"]
    changed = [words for name, words in compared.items() if theirs[name] != ours[name]]
    return found + data + (changed or list(_differing_config(saved, now)))


def _differing_config(saved: dict[str, Any], now: dict[str, Any]) -> Iterator[str]:
    """Another version of transformers knows other keys, so then only the common ones count."""
    theirs, ours = saved["source_config"], now["source_config"]
    same_version = saved["versions"].get("transformers") == versions()["transformers"]
    for key in sorted(theirs.keys() | ours.keys() if same_version else theirs.keys() & ours.keys()):
        if theirs.get(key) != ours.get(key):
            yield f"{key} in the source model's config was {theirs.get(key)} and is now {ours.get(key)}"


def _differing(prefix: str, saved: dict[str, Any], now: dict[str, Any], names: Any) -> Iterator[str]:
    for name in names:
        was, value = saved[name], now[name]
        if name in CHOICES and was["class_path"] == value["class_path"]:
            yield from _differing(f"{prefix}.{name}", was["init_args"], value["init_args"], value["init_args"])
        elif name in CHOICES:
            yield f"{prefix}.{name} was {was['class_path']} and is now {value['class_path']}"
        elif was != value:
            yield f"{prefix}.{name} was {was} and is now {value}"


class SafeCheckpointIO(CheckpointIO):
    """Writes atomically and without a copy in memory; reads with `read_checkpoint`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Given a list as `storage_options`, it only adds the checkpoint to it, and the caller writes it."""
        if isinstance(storage_options, list):
            storage_options.append(checkpoint)
        else:
            write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(path)

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)
