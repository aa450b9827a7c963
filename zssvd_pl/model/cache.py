"""Where calibration results are kept: safetensors files named by what they were computed from."""

import json
import os
from pathlib import Path

import xxhash
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor

from zssvd_pl.runtime.files import atomic, remove_leftovers
from zssvd_pl.runtime.workspace import Workspace

_VERSION = 1  # part of every key; raise it when the meaning of a saved tensor changes


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "zssvd_pl" / "statistics"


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

    Each group is one file, so ranks need no common disk, and any number of ranks can reuse one that they have.
    """

    def __init__(self, folder: Path | None, workspace: Workspace) -> None:
        self.folder, self.workspace = folder, workspace
        self._held: dict[str, dict[str, Tensor]] = {}
        if folder is not None:
            remove_leftovers(folder)

    def __contains__(self, key: str) -> bool:
        if self.folder is None:
            return key in self._held
        try:
            with safe_open(self.folder / f"{key}.safetensors", "pt"):
                return True
        except (OSError, SafetensorError):  # a damaged file is computed again, like a missing one
            return False

    def __getitem__(self, key: str) -> dict[str, Tensor]:
        tensors = self._held[key] if self.folder is None else load_file(self.folder / f"{key}.safetensors")
        return {name: tensor.to(self.workspace.device) for name, tensor in tensors.items()}

    def put(self, key: str, tensors: dict[str, Tensor], make_room: bool = False) -> None:
        """`make_room` keeps the tensors out of the working memory even if they would fit."""
        if self.folder is None:
            keep = self.workspace.spill if make_room else self.workspace.keep
            self._held[key] = {name: keep(tensor) for name, tensor in tensors.items()}
            return
        with atomic(self.folder / f"{key}.safetensors") as partial:
            save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, partial)

    def size(self) -> int:
        return sum(file.stat().st_size for file in self.folder.glob("*.safetensors")) if self.folder else 0
