"""Which modules can take over the column scales of the layers that read them, found by trying it.

Each linear layer is replaced by a stand-in that notes its input and gives a fixed answer. A producer's outputs are then
made many times larger or smaller, and its readers' inputs are scaled back. If no stand-in and not the head notices,
nothing else reads those outputs and nothing bends them on their way.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from zssvd_pl.model.source.dense import shallow_copy
from zssvd_pl.model.structure.experts import ExpertWatch, Fused, fused_parameters
from zssvd_pl.model.structure.targets import Target, is_router, stock_weight
from zssvd_pl.runtime.devices import HOST

_TOKENS, _TOLERANCE = 3, 1e-3
_OCTAVES = (-4, 12)  # of the factors: far enough to meet any clamp


class Link(NamedTuple):
    """Routed experts go by their expert group.

    Attributes:
        offset: What the producer adds to its weight if it is a norm, and None if it is a layer.
    """

    producer: str
    readers: tuple[str, ...]
    columns: int
    offset: float | None


def scalable_links(model: Any, targets: Sequence[Target]) -> list[Link]:
    """Among the targets of a model that may be a skeleton. One kind of link is tried in all blocks at once."""
    inner = {target.expert_group or target.name: target for target in targets if target.block}
    try:
        probe = _Probe(model, inner)
    except Exception:  # a model's code can do anything with a stand-in; it then does without column scales
        return []
    kinds: dict[object, list[Link]] = {}
    for link in probe.candidates():
        block = inner[link.readers[0]].block
        roles = tuple(name.removeprefix(block) for name in (link.producer, *link.readers))
        kinds.setdefault((roles, link.offset), []).append(link)
    found: list[Link] = []
    for links in filter(probe.goes_unnoticed, kinds.values()):
        taken = {name for link in found for name in link.readers}
        layers = {name for link in found if link.offset is None for name in (link.producer, *link.readers)}
        found += [
            link
            for link in links
            if taken.isdisjoint(link.readers)
            and (link.offset is not None or layers.isdisjoint({link.producer, *link.readers}))
        ]
    return found


class _Probe:
    """On a copy of the model in float32, whose weights are all views of a few random numbers."""

    def __init__(self, model: Any, targets: Mapping[str, Target]) -> None:
        self._model, self._targets = shallow_copy(model), targets
        self._on_outputs, self._on_inputs = dict[str, Tensor](), dict[str, Tensor]()
        self._seen: list[tuple[str, Tensor]] = []
        self._normed: dict[str, Tensor] = {}
        self._randomize()
        blocks, groups = list({t.block for t in targets.values()}), {t.name: key for key, t in targets.items()}
        for number, (name, module) in enumerate(self._model.named_modules()):
            if isinstance(module, nn.Embedding):
                vars(module)["forward"] = partial(self._answer, name, number, module.embedding_dim, True)
            elif isinstance(module, nn.Linear | Conv1D) and not is_router(self._model, name):
                rows = len(stock_weight(self._model, name))
                vars(module)["forward"] = partial(self._answer, groups.get(name, name), number, rows, False)
            elif getattr(getattr(module, "weight", None), "ndim", 0) == 1:
                module.register_forward_hook(partial(self._note_norm, name))
        ExpertWatch(self._model, fused_parameters(self._model, blocks), self._expert_answer)
        self._plain, self._norms = self._run(), dict(self._normed)

    def candidates(self) -> Iterator[Link]:
        inputs, readers = dict(self._plain), dict[str, list[str]]()
        for name, target in self._targets.items():
            if name in inputs:
                readers.setdefault(name if target.expert_group else target.reads, []).append(name)
        for first, *others in readers.values():
            target, parent = self._targets[first], first.rpartition(".")[0]
            for norm, output in self._norms.items() if not target.expert_group else ():
                fits = (
                    norm.startswith(f"{target.block}.")
                    and len(self._model.get_submodule(norm).weight) == target.columns
                )
                if fits and torch.equal(output.flatten(), inputs[first].flatten()):
                    yield from (Link(norm, (first, *others), target.columns, offset) for offset in (0.0, 1.0))
            for name, other in self._targets.items() if not others else ():
                beside = name.rpartition(".")[0] == parent and other.experts == target.experts and name != first
                if beside and other.rows % target.columns == 0:
                    yield Link(name, (first,), target.columns, None)

    def goes_unnoticed(self, links: Sequence[Link]) -> bool:
        generator = torch.Generator(HOST).manual_seed(0)
        with ExitStack() as stack:
            for link in links:
                factors = torch.randint(*_OCTAVES, (link.columns,), generator=generator, device=HOST).float().exp2()
                self._on_inputs |= dict.fromkeys(link.readers, 1 / factors)
                if link.offset is None:
                    self._on_outputs[link.producer] = factors
                    continue
                for name, weight in self._model.get_submodule(link.producer).named_parameters(recurse=False):
                    stack.callback(setattr, weight, "data", weight.data)
                    offset = link.offset if name == "weight" else 0.0
                    weight.data = (weight.data + offset) * factors - offset
            try:
                seen = self._run()
            except Exception:  # such values can raise anything
                return False
            finally:
                self._on_outputs, self._on_inputs = {}, {}
        return len(seen) == len(self._plain) and all(
            name == same and x.shape == right.shape and (x - right).norm() <= _TOLERANCE * right.norm()
            for (name, x), (same, right) in zip(seen, self._plain, strict=True)
        )

    def _randomize(self) -> None:
        held = [tensor for tensor in (*self._model.parameters(), *self._model.buffers()) if tensor.is_floating_point()]
        longest, generator = max(sum(tensor.shape) for tensor in held) + len(held), torch.Generator(HOST).manual_seed(0)
        uniform = torch.rand(longest, generator=generator, dtype=torch.float32, device=HOST)
        for number, tensor in enumerate(held):
            if tensor.ndim > 1:
                tensor.data = uniform.as_strided(tensor.shape, [1] * tensor.ndim, number)
            else:
                tensor.data = uniform[number : number + tensor.numel()].view(tensor.shape) + 0.5
        uniform.sub_(0.5).mul_(0.2)

    def _run(self) -> list[tuple[str, Tensor]]:
        self._seen = []
        with torch.no_grad(), HOST:
            self._model(input_ids=torch.ones(1, _TOKENS, dtype=torch.long, device=HOST), use_cache=False)
        return self._seen

    def _note_norm(self, name: str, module: nn.Module, given: Any, output: Any) -> None:
        if isinstance(output, Tensor):
            self._normed[name] = output.clone()

    def _answer(self, name: str, number: int, rows: int, lookup: bool, x: Tensor, *_: Any, **__: Any) -> Tensor:
        shape = (*x.shape, rows) if lookup else (*x.shape[:-1], rows)
        if not lookup:
            self._seen.append((name, x * self._on_inputs.get(name, 1.0)))
        answer = torch.arange(number, number + math.prod(shape), dtype=torch.float32, device=HOST).square().sin()
        answer = answer.view(shape)
        if (factors := self._on_outputs.get(name)) is not None:
            answer[..., -len(factors) :] *= factors
        return answer

    def _expert_answer(self, fused: Fused, expert: int, x: Tensor, transposed: bool) -> Tensor:
        name = f"{fused.holder}.{fused.parameter}"
        return self._answer(name, expert + fused.key, fused.shape[2 if transposed else 1], False, x)
