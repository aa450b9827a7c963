"""The code that a saved model takes along: only what its layouts need, as its user is asked to trust all of it."""

import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from transformers.dynamic_module_utils import get_relative_imports

from .catalogue_zssvd import KERNELS, LAYOUTS

_ENTRY, _CATALOGUE = "modeling_zssvd", "catalogue_zssvd"


def copy_code(schemes: Iterable[Mapping[str, Any]], folder: Path) -> None:
    """For the `schemes` of a config. The folder gets a catalogue of its own, and all that is imported from there."""
    used = {name for scheme in schemes for name in _layouts_in(scheme)}
    layouts = [kind for kind in LAYOUTS if kind.name in used]
    kernels = [kind for kind in KERNELS if used.intersection(kind.layouts)]
    lines = ['"""The layouts of this model, and their kernels."""', ""]
    lines += [f"from .{kind.__module__.rpartition('.')[2]} import {kind.__name__}" for kind in (*layouts, *kernels)]
    for name, kinds in (("LAYOUTS", layouts), ("KERNELS", kernels)):
        lines.append(f"{name} = [{', '.join(kind.__name__ for kind in kinds)}]")
    (folder / f"{_CATALOGUE}.py").write_text("\n".join(lines) + "\n", encoding="utf-8")
    wanted, done = {_ENTRY}, set[str]()
    while wanted:
        file = folder / f"{(name := wanted.pop())}.py"
        if name != _CATALOGUE:
            shutil.copyfile(Path(__file__).with_name(file.name), file)
        done.add(name)
        wanted |= set(get_relative_imports(file)) - done


def _layouts_in(scheme: Mapping[str, Any]) -> Iterator[str]:
    yield scheme["layout"]
    if "inner" in scheme:
        yield from _layouts_in(scheme["inner"])
