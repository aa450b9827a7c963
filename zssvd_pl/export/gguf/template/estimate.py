"""What a template's file will about hold, for a plan that is made before the weights are read."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.export.gguf.contents import Contents, Notice
from zssvd_pl.export.gguf.factors import Factors
from zssvd_pl.export.gguf.metadata import Metadata
from zssvd_pl.export.gguf.template.matching import safe_kind
from zssvd_pl.export.read_back import Written
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.source.gguf.files import GGUFFiles
from zssvd_pl.model.structure.targets import Target

_UNREAD = "A template can be matched only once the weights are read."


class Estimated(Contents):
    """Each weight of the language model as one tensor. It errs on the small side, so as to refuse no size wrongly."""

    def __init__(self, source: SourceModel, targets: Sequence[Target], notice: Notice) -> None:
        model, holders = source.skeleton, dict[str, list[str]]()
        for target in targets:
            holders.setdefault(target.expert_group if target.fused else f"{target.name}.weight", []).append(target.name)
        stack = next((target.block for target in targets if target.block), "").rsplit(".", 2)[0]
        head = model.get_output_embeddings().weight
        self.shapes = {n: tuple(w.shape) for n, w in model.named_parameters() if n.startswith(stack) or w is head}
        self.layers = {name: tuple(holders.get(name, ())) for name in self.shapes}
        self.folding = Folding({}, {})
        notice(
            "What the file holds beside the targets is estimated, until a run matches the weights with the template."
        )

    def plain_kind(self, name: str) -> str:
        shape = self.shapes[name]
        return (safe_kind(name, shape) or "F16") if len(shape) > 1 else "F32"

    def metadata(self, model: Any, notice: Notice) -> Metadata:
        return {}

    def data(self, name: str, kind: str, layers: CompressedLayers, factors: Factors) -> Tensor:
        raise RuntimeError(_UNREAD)

    def reader(self, files: GGUFFiles) -> Callable[[str], Written]:
        raise RuntimeError(_UNREAD)
