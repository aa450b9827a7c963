"""What to compress, found by running a few tokens through the model. There is no code per architecture."""

import fnmatch
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from zssvd_pl.errors import require
from zssvd_pl.model.probe import LogitMap, Probe


@dataclass(frozen=True)
class Target:
    """A matrix [rows, columns] to compress.

    Attributes:
        block: The name of the decoder block that holds it; none for a table, which is the embeddings or the head.
        reads: The name of the first target that reads the same input.
        transposed: The layer stores it as [columns, rows].
        routed: It is part of an expert, which runs only for the tokens that a router sends it.
        lookup: It is the embeddings, and `tied` names the head if that shares them.
    """

    name: str
    rows: int
    columns: int
    block: str
    reads: str
    transposed: bool
    routed: bool
    lookup: bool = False
    tied: str = ""

    def weight(self, model: nn.Module) -> Tensor:
        weight = model.get_parameter(f"{self.name}.weight").detach()
        return weight.T if self.transposed else weight


@dataclass(frozen=True)
class Structure:
    """The targets and the blocks, both in the order in which they run.

    Attributes:
        separable: A block needs nothing from earlier ones but what the last of them returned.
        cached_numbers: The size of the decode cache: for each sequence, and further for each of its tokens.
    """

    targets: list[Target]
    blocks: list[str]
    logit_map: LogitMap
    separable: bool
    cached_numbers: tuple[int, int]
    notices: list[str]


def find_structure(
    model: Any, include: Sequence[str] = (), exclude: Sequence[str] = (), experts: bool = True, tables: bool = False
) -> Structure:
    """Find the Linear and Conv1D layers inside the decoder blocks.

    `experts` admits those behind a router, and `tables` the embeddings and the head.
    """
    blocks = _blocks(model)
    candidates: dict[str, Target] = {}
    for block in blocks:
        for name, layer in model.get_submodule(block).named_modules(prefix=block):
            if isinstance(layer, nn.Linear | Conv1D) and not _is_router(model, name):
                transposed = isinstance(layer, Conv1D)
                rows, columns = layer.weight.T.shape if transposed else layer.weight.shape
                routed = "expert" in name and any(part.isdigit() for part in name.removeprefix(block).split("."))
                candidates[name] = Target(name, rows, columns, block, name, transposed, routed)
    require(candidates, f"{type(model).__name__} has no Linear or Conv1D layers inside a list of decoder blocks.")
    probe = _probe(model, blocks)
    inputs, logit_map, blocks = probe.inputs, probe.logit_map(), list(dict.fromkeys(probe.calls))

    outside = {table.name: table for table in _tables(model)} if tables else {}
    for option, patterns in (("include", include), ("exclude", exclude)):
        for pattern in patterns:
            require(
                any(_matches(name, [pattern]) for name in candidates | outside),
                f"--model.{option} pattern {pattern!r} matches no layer; names look like {next(iter(candidates))}.",
            )
    uses = Counter(id(weight) for _, weight in model.named_parameters(remove_duplicate=False))
    left_dense: dict[str, list[str]] = {}
    targets, first_reader = [], dict[int, str]()
    for name, target in candidates.items():
        if (include and not _matches(name, include)) or _matches(name, exclude):
            continue
        if uses[id(model.get_submodule(name).weight)] > 1:
            left_dense.setdefault("share their weight with another layer", []).append(name)
        elif target.routed and not experts:
            left_dense.setdefault("are routed experts in a sharded run", []).append(name)
        elif target.routed and target.block in blocks:
            targets.append(target)
        elif len(inputs.get(name, ())) != 1:
            left_dense.setdefault("do not run exactly once on text", []).append(name)
        else:
            targets.append(replace(target, reads=first_reader.setdefault(id(inputs[name][0]), name)))
    require(targets, "No layer is left to compress; loosen --model.include or --model.exclude.")
    wanted = [
        t for name, t in outside.items() if (not include or _matches(name, include)) and not _matches(name, exclude)
    ]
    if wanted and (
        probe.reads_tables() or any(uses[id(model.get_submodule(t.name).weight)] > 1 + bool(t.tied) for t in wanted)
    ):
        left_dense["are used outside their own layer"] = [table.name for table in wanted]
    else:
        targets += wanted
    if fused := [name for name, weight in model.named_parameters() if weight.ndim == 3 and "expert" in name]:
        left_dense["are fused experts"] = fused
    notices = [
        f"{len(names)} weights stay dense as they {why}, such as {names[0]}." for why, names in left_dense.items()
    ]
    return Structure(targets, blocks, logit_map, probe.separable(blocks), probe.cached_numbers(), notices)


def _tables(model: Any) -> list[Target]:
    names = {module: name for name, module in model.named_modules()}
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()

    def table(module: Any, **role: Any) -> Target:
        return Target(
            names[module], len(module.weight), module.weight.shape[1], "", names[module], False, False, **role
        )

    if not isinstance(embedding, nn.Embedding):
        return [table(head)]
    if embedding.weight is head.weight:
        return [table(embedding, lookup=True, tied=names[head])]
    return [table(embedding, lookup=True), table(head)]


def without_targets(model: Any) -> Structure:
    """Enough to score a model, which may be a compressed one."""
    return Structure([], [], _probe(model, []).logit_map(), False, (0, 0), [])


def _matches(name: str, patterns: Sequence[str]) -> bool:
    """A pattern is a glob over whole dot-separated parts of the name: `q_proj`, `mlp`, `layers.0`, `*_proj`."""
    return any(fnmatch.fnmatchcase(f".{name}.", f"*.{pattern}.*") for pattern in patterns)


def _blocks(module: nn.Module, prefix: str = "") -> list[str]:
    """The members of the outermost module lists."""
    if isinstance(module, nn.ModuleList):
        return [prefix + name for name, child in module.named_children() if any(True for _ in child.children())]
    return [block for name, child in module.named_children() for block in _blocks(child, f"{prefix}{name}.")]


def _is_router(model: nn.Module, name: str) -> bool:
    return "router" in name or hasattr(model.get_submodule(name.rpartition(".")[0]), "experts")


def _probe(model: Any, blocks: list[str]) -> Probe:
    widths = {
        name: layer.out_features if isinstance(layer, nn.Linear) else layer.nf
        for name, layer in model.named_modules()
        if isinstance(layer, nn.Linear | Conv1D) and not _is_router(model, name)
    }
    return Probe(model, widths, blocks)
