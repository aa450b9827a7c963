"""The mmproj file of a model that sees. It is made with the plan, so that its lack is known before the work."""

import tempfile
import weakref
from pathlib import Path
from typing import NamedTuple

from zssvd_pl.errors import ZSSVDError, first_line
from zssvd_pl.export.gguf.template.choosing import FETCH, checkout_for
from zssvd_pl.export.gguf.template.sources import Converter, scratch_place
from zssvd_pl.model.source.dense import SourceModel


class Projector(NamedTuple):
    """The `file` lasts as long as the source. Without one, `trouble` says why a model that needs one has none."""

    file: Path | None = None
    trouble: str = ""


_MADE: weakref.WeakKeyDictionary[SourceModel, Projector] = weakref.WeakKeyDictionary()


def projector_of(source: SourceModel, named: str | None) -> Projector:
    if source.skeleton.config.get_text_config() is source.skeleton.config:
        return Projector()
    if not (checkout := checkout_for(named)):
        return Projector(trouble=f"Only llama.cpp's converter writes that. {FETCH}.")
    if source.is_loaded and source not in _MADE:
        folder = tempfile.TemporaryDirectory(dir=scratch_place(), prefix="converting-")
        weakref.finalize(source, folder.cleanup)
        try:
            Converter(checkout).write_projector(source, file := Path(folder.name, "mmproj.gguf"))
            _MADE[source] = Projector(file)
        except ZSSVDError as error:
            _MADE[source] = Projector(trouble=first_line(error))
    return _MADE.get(source, Projector())
