"""Where calibration results are kept: safetensors files named by what they were computed from."""

import copy
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
import xxhash
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from zssvd_pl.errors import require
from zssvd_pl.runtime.devices import HOST, moved
from zssvd_pl.runtime.eviction import STATISTICS_FIX, folder_size
from zssvd_pl.runtime.files import atomic, remove_leftovers
from zssvd_pl.runtime.workspace import Workspace

_VERSION = 1  # part of every key; raise it when the meaning of a saved tensor changes


def digest(*inputs: object) -> str:
    """A name for the given tensors and plain data."""
    state = xxhash.xxh3_64(str(_VERSION).encode())
    for item in inputs:
        if isinstance(item, Tensor):
            state.update(str(tuple(item.shape)).encode() + item.cpu().numpy().tobytes())
        else:
            state.update(json.dumps(item, sort_keys=True, default=str).encode())
    return state.hexdigest()


def checksum(tensors: Mapping[str, Tensor], origin: str = "") -> str:
    """Of the names, types, shapes and bytes of tensors on the host."""
    state = xxhash.xxh3_128(origin.encode())
    for name, tensor in sorted(tensors.items()):
        state.update(f"{name} {tensor.dtype} {tuple(tensor.shape)}".encode())
        state.update(tensor.detach().reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return state.hexdigest()


class TensorCache:
    """Named groups of tensors, as files in `folder`, or in the workspace when there is none.

    Each group is one file, so processes need no common disk, and any number of processes can reuse one that they have.
    The folder's name stands for all that the tensors came from. A file holds a checksum of its tensors, its name and
    the folder's. One that fails it counts as missing, and `notice` is told.
    """

    def __init__(self, folder: Path | None, workspace: Workspace, notice: Callable[[str], None]) -> None:
        self.folder, self.workspace, self._notice, self._prefix = folder, workspace, notice, ""
        self._held: dict[str, dict[str, Tensor]] = {}
        self._verdicts: dict[tuple[object, ...], bool] = {}
        if folder is not None:
            remove_leftovers(folder)

    def apart(self, prefix: str) -> "TensorCache":
        """The same place, with names of its own."""
        twin = copy.copy(self)
        vars(twin).update(_prefix=self._prefix + prefix, _held={})
        return twin

    def __contains__(self, key: str) -> bool:
        if self.folder is None:
            return key in self._held
        if not (file := self._file(key)).exists():
            return False
        if (version := (file, *_stamp(file))) not in self._verdicts:
            self._verdicts[version] = _is_intact(file)
            if not self._verdicts[version]:
                self._notice("Files that an earlier run saved were damaged, and have been computed again.")
        return self._verdicts[version]

    def __getitem__(self, key: str) -> Tensor:
        """The tensor of a group that has only `value`."""
        return self.read(key, "value")[0]

    def read(self, key: str, *names: str) -> list[Tensor]:
        """Some of a group's tensors, on the device."""
        return list(self.group(key, names).values())

    def group(self, key: str, names: Sequence[str] = ()) -> dict[str, Tensor]:
        """The named tensors, or else all."""
        return {name: moved(tensor, self.workspace.device) for name, tensor in self.mapped(key, names).items()}

    def mapped(self, key: str, names: Sequence[str] = ()) -> dict[str, Tensor]:
        """The same on the host, without a copy."""
        if self.folder is None:
            return {name: self._held[key][name] for name in names or self._held[key]}
        require(key in self, f"{self._file(key)} was damaged or deleted during the run; start the same run again.")
        with HOST, safe_open(self._file(key), "pt") as file:
            return {name: file.get_tensor(name) for name in names or file.keys()}

    def put(self, key: str, tensors: dict[str, Tensor]) -> None:
        if self.folder is None:
            self._held[key] = {name: self.workspace.offload(tensor) for name, tensor in tensors.items()}
            return
        file, on_host = self._file(key), {name: moved(tensor.contiguous(), HOST) for name, tensor in tensors.items()}
        with atomic(file, STATISTICS_FIX) as partial:
            save_file(on_host, partial, {"checksum": checksum(on_host, _origin(file))})
            self._verdicts[file, *_stamp(partial)] = True

    def size(self) -> int:
        return folder_size(self.folder) if self.folder else 0

    def _file(self, key: str) -> Path:
        assert self.folder is not None
        return self.folder / f"{self._prefix}{key}.safetensors"


def _origin(file: Path) -> str:
    return f"{file.parent.name}/{file.name}"


def _stamp(file: Path) -> tuple[int, ...]:
    """Changes whenever the file is written, and not when it is renamed."""
    status = file.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_intact(file: Path) -> bool:
    try:
        with HOST, safe_open(file, "pt") as opened:
            tensors = {name: opened.get_tensor(name) for name in opened.keys()}  # noqa: SIM118
            return bool((opened.metadata() or {}).get("checksum") == checksum(tensors, _origin(file)))
    except (OSError, SafetensorError):
        return False
