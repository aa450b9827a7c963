"""Where calibration results are kept: safetensors files named by what they were computed from."""

import copy
import json
from collections.abc import Sequence
from pathlib import Path

import xxhash
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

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


class TensorCache:
    """Named groups of tensors, as files in `folder`, or in the workspace when there is none.

    Each group is one file, so processes need no common disk, and any number of processes can reuse one that they have.
    """

    def __init__(self, folder: Path | None, workspace: Workspace) -> None:
        self.folder, self.workspace, self._prefix = folder, workspace, ""
        self._held: dict[str, dict[str, Tensor]] = {}
        if folder is not None:
            remove_leftovers(folder)

    def apart(self, prefix: str) -> "TensorCache":
        """The same place, with names of its own."""
        own = copy.copy(self)
        vars(own).update(_prefix=self._prefix + prefix, _held={})
        return own

    def __contains__(self, key: str) -> bool:
        if self.folder is None:
            return key in self._held
        try:
            with safe_open(self.folder / f"{self._prefix}{key}.safetensors", "pt"):
                return True
        except (OSError, SafetensorError):  # a damaged file is computed again, like a missing one
            return False

    def __getitem__(self, key: str) -> Tensor:
        """The tensor of a group that has only `value`."""
        return self.read(key, "value")[0]

    def read(self, key: str, *names: str) -> list[Tensor]:
        """Some of a group's tensors, on the device."""
        return list(self.group(key, names).values())

    def group(self, key: str, names: Sequence[str] = ()) -> dict[str, Tensor]:
        """The named tensors, or else all."""
        if self.folder is None:
            return {name: moved(self._held[key][name], self.workspace.device) for name in names or self._held[key]}
        with HOST, safe_open(self.folder / f"{self._prefix}{key}.safetensors", "pt") as file:
            return {name: moved(file.get_tensor(name), self.workspace.device) for name in names or file.keys()}

    def put(self, key: str, tensors: dict[str, Tensor]) -> None:
        if self.folder is None:
            self._held[key] = {name: self.workspace.offload(tensor) for name, tensor in tensors.items()}
            return
        with atomic(self.folder / f"{self._prefix}{key}.safetensors", STATISTICS_FIX) as partial:
            save_file({name: moved(tensor.contiguous(), HOST) for name, tensor in tensors.items()}, partial)

    def size(self) -> int:
        return folder_size(self.folder) if self.folder else 0
