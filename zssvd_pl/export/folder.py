"""Hugging Face folders: the project's own, and the stock one with the weights multiplied out."""

from abc import abstractmethod
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.export.base import Compressed, Exporter
from zssvd_pl.model.folder import compressed_model, expanded_model, save
from zssvd_pl.model.source.dense import stored_size
from zssvd_pl.report.card import Usage, model_card

STOCK_LOADING = "model = AutoModelForCausalLM.from_pretrained(FOLDER)"


class FolderExporter(Exporter):
    """Saves a transformers model with its tokenizer and its model card."""

    usage: ClassVar[Usage]

    @abstractmethod
    def model(self, snapshot: Snapshot) -> Any: ...

    def write(self, compressed: Compressed, path: Path) -> None:
        model = self.model(compressed.snapshot)
        card = model_card(compressed.results, compressed.iteration, self.usage, self.source.licence, stored_size(model))
        save(model, self.source, card, path, partial(self.verify, snapshot=compressed.snapshot))

    def verify(self, folder: Path, snapshot: Snapshot) -> None:
        """Beyond the check that the files hold the model's tensors: that those stand for the snapshot."""


class PortableFolder(FolderExporter):
    name, output = "zssvd", "model"
    usage = Usage(
        "model = zssvd_pl.load(FOLDER)  # runs no code from the folder\n"
        "model = AutoModelForCausalLM.from_pretrained(FOLDER, trust_remote_code=True)  # needs no zssvd_pl\n"
        "# Any other way fails with a size mismatch.",
        "vLLM serves it with the plugin in `integrations/vllm` of zssvd_pl, if that knows the architecture:",
    )

    def model(self, snapshot: Snapshot) -> Any:
        return compressed_model(self.source.model, *snapshot)


class DenseFolder(FolderExporter):
    name, output = "dense", "dense"
    usage = Usage(
        STOCK_LOADING, "The weights are multiplied out, so this is a stock checkpoint that saves no space or time:"
    )

    def model(self, snapshot: Snapshot) -> Any:
        return expanded_model(self.source.model, *snapshot)
