"""What to compress, found by running a few tokens through the model. There is no code per architecture."""

import fnmatch
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from zssvd_pl.errors import require
from zssvd_pl.model.structure.experts import Fused, fused_parameters
from zssvd_pl.model.structure.probe import LogitMap, Probe
from zssvd_pl.portable.layout_zssvd import Scheme


@dataclass(frozen=True)
class Target:
    """A matrix [rows, columns] to compress.

    Attributes:
        block: The name of the decoder block that holds it; none for the embeddings and the head.
        reads: The name of the first target that reads the same input.
        transposed: The layer stores it as [columns, rows].
        expert_group: In a routed expert, the name that it shares with the same matrix of the other experts.
        experts: How many there are of those, and `share` of the tokens each can be expected to get.
        fused: The parameter of which it is a slice, if the experts are fused into one.
        lookup: It is the embeddings, and `tied` names the head if that shares them.
        by_token: Its input has one row for each token of the text.
    """

    name: str
    rows: int
    columns: int
    block: str
    reads: str
    transposed: bool = False
    expert_group: str = ""
    experts: int = 1
    share: float = field(default=1.0, compare=False)
    fused: str = ""
    lookup: bool = False
    tied: str = ""
    by_token: bool = field(default=False, compare=False)

    @property
    def slice(self) -> tuple[str, int, bool] | None:
        return (self.fused, self.experts, self.transposed) if self.fused else None

    def placed(self, scheme: Scheme) -> Scheme:
        """With what a loader needs to find the layer."""
        return replace(scheme, slice=self.slice, tied=self.tied or None)

    def weight(self, model: nn.Module) -> Tensor:
        return stock_weight(model, self.name, self.slice)


def expert_groups(targets: Iterable[Target]) -> dict[str, list[Target]]:
    """The routed experts among the targets, by their expert group."""
    found: dict[str, list[Target]] = {}
    for target in targets:
        if target.expert_group:
            found.setdefault(target.expert_group, []).append(target)
    return found


def stock_weight(model: nn.Module, name: str, slice: tuple[str, int, bool] | None = None) -> Tensor:
    """A view [rows, columns] of a layer's weight in the stock architecture."""
    if slice is None:
        layer: Any = model.get_submodule(name)
        return layer.weight.data.T if isinstance(layer, Conv1D) else layer.weight.data
    (parameter, count, transposed), (holder, _, _, expert) = slice, name.rsplit(".", 3)
    fused = model.get_parameter(f"{holder}.{parameter}").data
    weight = fused.view(count, -1, fused.shape[-1])[int(expert)]
    return weight.T if transposed else weight


@dataclass(frozen=True)
class Structure:
    """The blocks in the order in which they run, and their targets.

    Attributes:
        separable: A block needs nothing from earlier ones but what the last of them returned.
        cached_numbers: The size of the decode cache: for each sequence, and further for each of its tokens.
        calls: The linear layers, in the order in which they run.
        writers: Those whose output is added to the residual stream, with the factor on it.
        embeddings: Those of the embeddings and the head that nothing uses but their own layer, be they targets or not.
    """

    targets: list[Target]
    blocks: list[str]
    logit_map: LogitMap
    separable: bool
    cached_numbers: tuple[int, int]
    notices: list[str]
    calls: list[str] = field(default_factory=list)
    writers: dict[str, float] = field(default_factory=dict)
    embeddings: list[Target] = field(default_factory=list)


def find_structure(
    model: Any,
    include: Sequence[str] = (),
    exclude: Sequence[str] = (),
    sharded: bool = False,
    embeddings: bool = False,
    writers: bool = False,
    left_out: Mapping[str, str] | None = None,
) -> Structure:
    """Find the Linear and Conv1D layers and the fused experts in the decoder blocks, and if asked the embeddings
    and the layers that write to the residual stream. `left_out` has further layers to leave, with the reasons."""
    lists = _blocks(model)
    linears, fused = _linears(model, lists), fused_parameters(model, lists)
    require(linears or fused, f"{type(model).__name__} has no Linear or Conv1D layers inside a list of decoder blocks.")
    probe = probe_of(model)
    blocks = list(dict.fromkeys(probe.calls))
    separable, slices = probe.separable(blocks), _slices(probe, blocks)
    outside = _embeddings(model) if embeddings else []
    places = {block: number for number, block in enumerate(lists)}
    candidates = sorted([*linears, *slices], key=lambda target: places[target.block])

    for option, patterns in (("include", include), ("exclude", exclude)):
        for pattern in patterns:
            require(
                any(_matches(target, [pattern]) for target in (*candidates, *outside)),
                f"--model.{option} pattern {pattern!r} matches no layer; names look like {candidates[0].name}.",
            )
    uses = Counter(id(weight) for _, weight in model.named_parameters(remove_duplicate=False))
    reads_embeddings = probe.reads_embeddings()

    def obstacle(target: Target) -> str:
        if not target.fused and uses[id(model.get_submodule(target.name).weight)] > 1 + bool(target.tied):
            return "share their weight with another layer"
        if not target.block:
            return "are used outside their own layer" if reads_embeddings else ""
        if target.expert_group and target.block in blocks:
            apart = separable or not sharded
            return "" if apart else "are experts in blocks that a sharded run cannot take one at a time"
        return "" if len(probe.inputs.get(target.name, ())) == 1 else "do not run exactly once on text"

    left_dense: dict[str, list[str]] = {}
    targets, first_reader = [], dict[int, str]()
    for target in (*candidates, *outside):
        if (include and not _matches(target, include)) or _matches(target, exclude):
            continue
        if why := obstacle(target) or (left_out or {}).get(target.name):
            left_dense.setdefault(why, []).append(target.name)
        elif target.expert_group or not target.block:
            targets.append(target)
        else:
            (seen,) = probe.inputs[target.name]
            reads = first_reader.setdefault(id(seen), target.name)
            targets.append(replace(target, reads=reads, by_token=seen.shape[:-1].numel() == Probe.tokens))
    require(any(t.block for t in targets), "No layer is left to compress; loosen --model.include or --model.exclude.")
    if unused := {f"{unit.holder}.{unit.parameter}" for unit in fused} - {target.expert_group for target in slices}:
        left_dense["are fused experts that are not applied as plain matrices on text"] = sorted(unused)
    notices = [
        f"{len(names)} weights stay dense as they {why}, such as {names[0]}." for why, names in left_dense.items()
    ]
    flow = list(probe.inputs), probe.residual_writers(blocks) if writers else {}
    free = [target for target in _embeddings(model) if not obstacle(target)]
    return Structure(targets, blocks, probe.logit_map(), separable, probe.cached_numbers(), notices, *flow, free)


def _linears(model: Any, blocks: list[str]) -> list[Target]:
    found = []
    for block in blocks:
        for name, layer in model.get_submodule(block).named_modules(prefix=block):
            if isinstance(layer, nn.Linear | Conv1D) and not is_router(model, name):
                rows, columns = stock_weight(model, name).shape
                expert_group = block + re.sub(r"(expert[^.]*)\.\d+\b", r"\1", name.removeprefix(block))
                found.append(
                    Target(
                        name,
                        rows,
                        columns,
                        block,
                        name,
                        isinstance(layer, Conv1D),
                        expert_group if expert_group != name else "",
                    )
                )
    counts = Counter(target.expert_group for target in found)
    return [replace(target, experts=counts[target.expert_group]) if target.expert_group else target for target in found]


def _slices(probe: Probe, blocks: list[str]) -> list[Target]:
    found = []
    for fused, ways in probe.experts.transposed.items():
        (count, *shape), block = fused.shape, next(b for b in blocks if fused.holder.startswith(f"{b}."))
        if len(ways) == 1:
            (transposed,), expert_group = ways, f"{fused.holder}.{fused.parameter}"
            rows, columns = shape[::-1] if transposed else shape
            share = max(1, probe.expert_rows[fused]) / count
            for name in (f"{fused.holder}.slices.{fused.key}.{expert}" for expert in range(count)):
                found.append(
                    Target(name, rows, columns, block, name, transposed, expert_group, count, share, fused.parameter)
                )
    return found


def _embeddings(model: Any) -> list[Target]:
    names = {module: name for name, module in model.named_modules()}
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()

    def outside(module: Any, **role: Any) -> Target:
        return Target(names[module], len(module.weight), module.weight.shape[1], "", names[module], **role)

    if not isinstance(embedding, nn.Embedding):
        return [outside(head)]
    if embedding.weight is head.weight:
        return [outside(embedding, lookup=True, tied=names[head])]
    return [outside(embedding, lookup=True), outside(head)]


def without_targets(model: Any) -> Structure:
    """Enough to score a model, which may be a compressed one."""
    return Structure([], [], _probe(model, [], []).logit_map(), False, (0, 0), [])


def _matches(target: Target, patterns: Sequence[str]) -> bool:
    """A pattern is a glob over whole dot-separated parts of the name: `q_proj`, `mlp`, `layers.0`, `*_proj`."""
    names = (target.name, target.expert_group, target.tied)
    return any(fnmatch.fnmatchcase(f".{name}.", f"*.{pattern}.*") for name in names if name for pattern in patterns)


def _blocks(module: nn.Module, prefix: str = "") -> list[str]:
    """The members of the outermost module lists."""
    if isinstance(module, nn.ModuleList):
        return [prefix + name for name, child in module.named_children() if any(True for _ in child.children())]
    return [block for name, child in module.named_children() for block in _blocks(child, f"{prefix}{name}.")]


def is_router(model: nn.Module, name: str) -> bool:
    beside_experts = hasattr(model.get_submodule(name.rpartition(".")[0]), "experts")
    return "router" in name or (beside_experts and not name.endswith("_proj"))


def probe_of(model: Any) -> Probe:
    lists = _blocks(model)
    try:
        return _probe(model, lists, fused_parameters(model, lists))
    except (TypeError, AttributeError):  # its code does more with the experts' weights than multiply by them
        return _probe(model, lists, [])


def _probe(model: Any, blocks: list[str], fused: list[Fused]) -> Probe:
    widths = {
        name: layer.out_features if isinstance(layer, nn.Linear) else layer.nf
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Linear | Conv1D) and not is_router(model, name)
    }
    return Probe(model, widths, blocks, fused)
