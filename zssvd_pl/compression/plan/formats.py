"""What a file format can hold. A plan keeps to that, so no run ends in a model that cannot be written."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from zssvd_pl.algorithm.storage import Candidates
from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import Target
from zssvd_pl.portable.layout_zssvd import Layout, Scheme


@dataclass(frozen=True)
class FormatOptions:
    """The module's arguments that say how a format's files are made."""

    gguf_template: str | None = None
    gguf_split_size: int | None = None
    accept: Sequence[str] = ()
    context: int | None = None
    sequences: int = 1
    kv_cache: str = "16bit"


class Format:
    """This one is the project's own, which holds everything. It must make do with shapes until the source is loaded."""

    smaller = "Raise it, or lower the selection's floor or the storage's rank multiple or bits."  # for too small a size

    rounds_cache = False  # it writes scales for an FP8 cache
    repacks = False  # writing it holds a second copy of the compressed tensors

    def __init__(self, source: SourceModel, options: FormatOptions | None = None) -> None:
        self.source, self.options = source, options or FormatOptions()
        self.notices: list[str] = []  # what `check` or writing has found that the user should know

    def left_out(self, targets: Sequence[Target]) -> Mapping[str, str]:
        """Those that it can only hold as they are, each with words that go on from "as they"."""
        return {}

    def check(self, targets: Sequence[Target]) -> None:
        """Raise a `ZSSVDError` if the model cannot be written. What it would lose is a `Loss` in the notices."""

    def unsupported_reason(self, target: Target, scheme: Scheme | None) -> str:
        """Why it cannot hold a target in a scheme, and the way out. Empty if it can. None is the matrix as it is."""
        return ""

    def refused(self, target: Target, schemes: Sequence[Scheme | None]) -> frozenset[int]:
        """The places of those that it cannot hold."""
        return frozenset()

    def arranged(self, target: Target, candidates: Candidates) -> Candidates:
        """The same schemes and sizes, with whatever else it needs of this one target."""
        return candidates

    def unit(self, target: Target) -> str:
        """Targets with the same answer must share one scheme."""
        return target.name

    def size(self, layout: Layout, itemsize: int) -> int:
        """The bytes that a layer takes in this format."""
        return layout.size(itemsize)

    def other_bytes(self, model: Any, targets: Sequence[Target]) -> int | None:
        """All that it holds beside the targets, where that is not the model's other tensors as they are."""
        return None

    def require_holds(self, targets: Sequence[Target], schemes: Mapping[str, Scheme]) -> None:
        """For schemes that were chosen without regard to this format."""
        self.check(targets)
        firsts: dict[str, Target] = {}
        for target in targets:
            scheme, first = schemes.get(target.name), firsts.setdefault(self.unit(target), target)
            if reason := self.unsupported_reason(target, scheme):
                raise ZSSVDError(reason)
            require(
                _placeless(scheme) == _placeless(schemes.get(first.name)),
                f"This format needs {first.name} and {target.name} in one scheme; name it in --model.format of `fit`.",
            )


def _placeless(scheme: Scheme | None) -> Scheme | None:
    return scheme and replace(scheme, slice=None)
