"""What to compress, found by running a few tokens through the model. There is no code per architecture."""

import fnmatch
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.source import shallow_copy


@dataclass(frozen=True)
class Target:
    """A matrix [rows, columns] to compress.

    Attributes:
        block: The name of the decoder block that holds it.
        reads: The name of the first target that reads the same input.
        transposed: The layer stores it as [columns, rows].
        routed: It is part of an expert, which runs only for the tokens that a router sends it.
    """

    name: str
    rows: int
    columns: int
    block: str
    reads: str
    transposed: bool
    routed: bool

    def weight(self, model: nn.Module) -> Tensor:
        weight = model.get_parameter(f"{self.name}.weight").detach()
        return weight.T if self.transposed else weight


@dataclass(frozen=True)
class LogitMap:
    """What a model does to its head's output z: cap * tanh(scale * z / cap), or scale * z without a cap."""

    scale: float = 1.0
    cap: float | None = None

    def __call__(self, z: Tensor) -> Tensor:
        z = z if self.scale == 1 else z * self.scale
        return z if self.cap is None else torch.tanh(z / self.cap) * self.cap


@dataclass(frozen=True)
class Structure:
    """The targets and the blocks, both in the order in which they run."""

    targets: list[Target]
    blocks: list[str]
    logit_map: LogitMap
    notices: list[str]


_RAMP = [1e-4, 1e12, -40.0, -3.0, 1.0, 20.0]


def find_structure(
    model: Any, include: Sequence[str] = (), exclude: Sequence[str] = (), experts: bool = True
) -> Structure:
    """Find the Linear and Conv1D layers inside the decoder blocks. `experts` admits those behind a router."""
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
    inputs, logit_map = _probe(model)

    for option, patterns in (("include", include), ("exclude", exclude)):
        for pattern in patterns:
            require(
                any(_matches(name, [pattern]) for name in candidates),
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
        elif target.routed:
            targets.append(target)
        elif len(inputs.get(name, ())) != 1:
            left_dense.setdefault("do not run exactly once on text", []).append(name)
        else:
            targets.append(replace(target, reads=first_reader.setdefault(id(inputs[name][0]), name)))
    require(targets, "No layer is left to compress; loosen --model.include or --model.exclude.")
    if fused := [name for name, weight in model.named_parameters() if weight.ndim == 3 and "expert" in name]:
        left_dense["are fused experts"] = fused
    notices = [
        f"{len(names)} weights stay dense as they {why}, such as {names[0]}." for why, names in left_dense.items()
    ]
    return Structure(targets, blocks, logit_map, notices)


def find_logit_map(model: Any) -> LogitMap:
    return _probe(model)[1]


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


def _probe(model: Any) -> tuple[dict[str, list[Tensor]], LogitMap]:
    """Record each linear layer's inputs, and see what becomes of a ramp that the head is made to return."""
    model = shallow_copy(model)
    inputs: dict[str, list[Tensor]] = {}
    ramp = torch.tensor(_RAMP, dtype=torch.float64)

    def record(name: str, rows: int, x: Tensor) -> Tensor:
        inputs.setdefault(name, []).append(x)
        return x.new_zeros(*x.shape[:-1], rows)

    for name, layer in model.named_modules():
        if isinstance(layer, nn.Linear | Conv1D) and not _is_router(model, name):
            rows = layer.out_features if isinstance(layer, nn.Linear) else layer.nf
            layer.forward = partial(record, name, rows)  # type: ignore[method-assign, unused-ignore]
    head = model.get_output_embeddings()
    require(isinstance(head, nn.Linear), f"{type(model).__name__} has no linear language-model head.")
    sent = ramp.repeat(math.ceil(head.out_features / len(ramp)))[: head.out_features]
    head.forward = lambda x: sent.expand(*x.shape[:-1], -1).clone()
    with torch.no_grad():
        logits = model(input_ids=torch.ones(1, 2, dtype=torch.long), use_cache=False).logits[0, 0].double()
    scale = float(f"{logits[0] / ramp[0]:.7g}")
    logit_map = LogitMap(scale, float(logits[1]) if logits[1] < 1e6 else None)
    if logits.shape != sent.shape or not torch.allclose(logit_map(sent), logits, rtol=1e-4):
        raise ZSSVDError(
            f"{type(model).__name__} is not supported: it does more to its logits than scale and cap them."
        )
    return inputs, logit_map
