"""The contents of a GGUF file for the families that we describe ourselves. They follow from the config alone."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from zssvd_pl.errors import ZSSVDError
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.gguf.contents import NARROWEST_BLOCK, Contents, Notice
from zssvd_pl.export.gguf.factors import Factors
from zssvd_pl.export.gguf.metadata import Metadata, model_metadata, with_tokenizer
from zssvd_pl.export.gguf.reading import WrittenFile
from zssvd_pl.export.gguf.tensors import TensorTable
from zssvd_pl.export.read_back import Written
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.gguf.architectures import architecture_of
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.source.gguf.rope import rope_of
from zssvd_pl.model.structure.targets import Target


class Described(Contents):
    def __init__(self, source: SourceModel, targets: Sequence[Target]) -> None:
        self._source, self._architecture = source, architecture_of(source.config)
        model = source.model if source.is_loaded else source.skeleton
        self._table = TensorTable(model, targets)
        self.folding = Folding.of(model, [t for t in targets if t.columns % NARROWEST_BLOCK == 0], within_experts=True)
        if files := source.gguf_files:  # the extras are no weights of the model
            self._extras = {name: files.values(name) for name in files.tensors if name.startswith("rope_")}
        else:
            self._extras = rope_of(source.config.get_text_config(), self._architecture)[1]
        entries = self._table.entries
        self.shapes = {name: entry.shape for name, entry in entries.items()}
        self.shapes |= {name: tuple(extra.shape) for name, extra in self._extras.items()}
        self.layers = {name: entries[name].layers if name in entries else () for name in self.shapes}

    def plain_kind(self, name: str) -> str:
        return "F32" if name in self._extras else self._table.plain_kind(self._table.entries[name])

    def metadata(self, model: Any, notice: Notice) -> Metadata:
        found = model_metadata(self._source, model, self._architecture, self.shapes)
        try:
            assert self._source.tokenizer is not None
        except ZSSVDError:  # `zssvd plan` may be given a config alone
            return found
        return with_tokenizer(found, self._source, model, notice)

    def data(self, name: str, kind: str, layers: CompressedLayers, factors: Factors) -> Tensor:
        if name in self._extras:
            return self._extras[name]
        return self._table.data(self._table.entries[name], kind, layers, factors)

    def reader(self, files: GGUFFiles) -> Callable[[str], Written]:
        return WrittenFile(files, self._table).read
