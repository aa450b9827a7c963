"""What two tokens show about a model when its linear layers are replaced by cheap stand-ins."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from zssvd_pl.errors import ZSSVDError, require
from zssvd_pl.model.passes.decode import caches_in
from zssvd_pl.model.passes.subgraph import subgraph_of
from zssvd_pl.model.source.dense import shallow_copy
from zssvd_pl.model.structure.experts import ExpertWatch, Fused
from zssvd_pl.runtime.devices import HOST

_RAMP = [1e-4, 1e12, -40.0, -3.0, 1.0, 20.0]


@dataclass(frozen=True)
class LogitMap:
    """What a model does to its head's output z: cap * tanh(scale * z / cap), or scale * z without a cap."""

    scale: float = 1.0
    cap: float | None = None

    def __call__(self, z: Tensor) -> Tensor:
        z = z if self.scale == 1 else z * self.scale
        return z if self.cap is None else torch.tanh(z / self.cap) * self.cap


class Probe:
    """One pass through a copy of the model.

    Args:
        widths: The layers to replace, with the width of each one's output.
        blocks: The modules that may be decoder blocks.
        fused: The parameters that hold experts.

    Attributes:
        inputs: For each replaced layer, its input in every call.
        calls: The blocks in the order in which they were called.
        expert_rows: To how many experts of each parameter a token went.
    """

    tokens = 2

    def __init__(self, model: Any, widths: dict[str, int], blocks: Collection[str], fused: list[Fused]) -> None:
        self._model = model = shallow_copy(model)
        self._head = model.get_output_embeddings()
        require(isinstance(self._head, nn.Linear), f"{type(model).__name__} has no linear language-model head.")
        self._seen: dict[str, list[Tensor]] = {}
        self._widths = widths
        self._speaking: set[str] | None = None
        self._silent: Mapping[str, Sequence[int]] | None = None
        self._hidden: list[Tensor] = []
        self.experts, called = ExpertWatch(model, fused), list[str]()
        for number, (name, rows) in enumerate(widths.items()):
            model.get_submodule(name).forward = partial(self._answer, name, number, rows)
        for name in blocks:
            model.get_submodule(name).register_forward_pre_hook(partial(lambda name, *_: called.append(name), name))
        ramp = torch.tensor(_RAMP, dtype=torch.float64, device=HOST)
        self._sent = ramp.repeat(math.ceil(self._head.out_features / len(ramp)))[: self._head.out_features]
        self._head.forward = self._send_ramp
        self._logits = self._forward().logits[0, 0].double()
        self.inputs, self.calls, self._seen = self._seen, list(called), {}
        self.expert_rows = {parameter: rows / self.tokens for parameter, rows in self.experts.rows.items()}

    def logit_map(self) -> LogitMap:
        """From what became of a ramp that the head was made to return."""
        logits, scale = self._logits, float(f"{self._logits[0] / self._sent[0]:.7g}")
        found = LogitMap(scale, float(logits[1]) if logits[1] < 1e6 else None)
        if logits.shape != self._sent.shape or not torch.allclose(found(self._sent), logits, rtol=1e-4):
            name = type(self._model).__name__
            raise ZSSVDError(f"{name} is not supported: it does more to its logits than scale and cap them.")
        return found

    def separable(self, blocks: Sequence[str]) -> bool:
        """Whether the blocks give the same one at a time; not so if they pass on more than what they return."""
        state = None
        try:
            for block in blocks:
                with subgraph_of(self._model, blocks, [block]) as run:
                    state = run(self._forward, state)
        except Exception:  # a block that misses what an earlier one left for it can raise anything
            return False
        alone, together = self._hidden[-1], self._hidden[0]
        return list(blocks) == self.calls and torch.allclose(alone, together, rtol=1e-5, atol=0, equal_nan=True)

    def residual_writers(self, blocks: Sequence[str]) -> dict[str, float]:
        """The layers whose output is added to their block's input, with the factor on it. In each pass one layer of
        each block answers, and all others give zeros."""
        found: dict[str, float] = {}

        def emptied(_: nn.Module, args: tuple[Any, ...]) -> tuple[Any, ...]:
            return torch.zeros_like(args[0]), *args[1:]

        def check(name: str, _: nn.Module, args: tuple[Any, ...], output: Any) -> None:
            added = (output[0] if isinstance(output, tuple | list) else output).float().view(2, -1)
            given = _marked(added.shape[1])
            gain = float((added * given).sum() / given.square().sum())
            if name in self._widths and abs(gain) > 1e-3 and torch.allclose(added / gain, given, atol=0.05):
                found[name] = gain

        roles = {name.removeprefix(block) for block in blocks for name in self.inputs if name.startswith(f"{block}.")}
        for role in roles:
            if all(self._widths.get(block + role) != self._head.in_features for block in blocks):
                continue
            with ExitStack() as stack, suppress(Exception):  # a block may take its input in any other way
                self._speaking, self.experts.answer = {block + role for block in blocks}, 0.0
                for block in blocks:
                    module = self._model.get_submodule(block)
                    stack.enter_context(module.register_forward_pre_hook(emptied))
                    stack.enter_context(module.register_forward_hook(partial(check, block + role)))
                self._forward()
        self._speaking, self.experts.answer = None, 1.0
        return found

    def changes_only(self, silent: Mapping[str, Sequence[int]], expected: Mapping[str, Sequence[int]]) -> bool:
        """Whether zeros in some outputs of some layers change no input of any layer, but for the `expected` ones."""
        passes = []
        for self._silent in ({}, silent):
            self._seen = {}
            self._forward(tokens=3)
            passes.append(self._seen | {"": self._hidden[-1:]})
        self._silent, self._seen = None, {}
        for name, (before, *_) in passes[0].items():
            differs = ~torch.isclose(before, passes[1].get(name, [before])[0], rtol=0, atol=1e-6, equal_nan=True)
            differs[..., list(expected.get(name, ()))] = False
            if differs.any():
                return False
        return True

    def reads_embeddings(self) -> bool:
        """Whether the model's code looks at the weight of its embeddings or head, if only for its dtype."""
        embedding, ids = self._model.get_input_embeddings(), torch.ones(1, 2, dtype=torch.long, device=HOST)
        rows, weights = embedding(ids).detach(), (embedding.weight, self._head.weight)
        try:
            embedding.forward = lambda *_, **__: rows.clone()
            embedding.weight = self._head.weight = nn.Parameter(ids.new_empty(0, dtype=torch.uint8), False)
            self._forward()
            return not torch.equal(self._hidden[-1], self._hidden[0])
        except Exception:  # packed weights have another shape, which can raise anything
            return True
        finally:
            del embedding.forward
            embedding.weight, self._head.weight = weights

    def cached_numbers(self) -> tuple[int, int]:
        """The size of the decode cache: for each sequence, and further for each of its tokens."""
        try:
            two, three = (_numbers_in(caches_in(self._forward(tokens, use_cache=True)), set()) for tokens in (2, 3))
        except Exception:  # only generated text needs the cache, so this must not stop a run
            return 0, 2 * self._head.in_features * len(self.calls)
        return max(0, 3 * two - 2 * three), three - two

    def _forward(self, tokens: int = tokens, use_cache: bool = False) -> Any:
        with torch.no_grad(), HOST:
            return self._model(input_ids=torch.ones(1, tokens, dtype=torch.long, device=HOST), use_cache=use_cache)

    def _answer(self, name: str, number: int, rows: int, x: Tensor) -> Tensor:
        """An output that differs from layer to layer and depends on the input."""
        if self._speaking is not None:
            answer = x.new_zeros(*x.shape[:-1], rows)
            return answer + _marked(rows).view_as(answer).to(x.dtype) if name in self._speaking else answer
        self._seen.setdefault(name, []).append(x)
        phases = torch.arange(number, number + rows, dtype=torch.float32, device=HOST)
        if self._silent is not None:  # it then depends on the token's place alone
            places = torch.arange(1, x.shape[:-1].numel() + 1, dtype=torch.float32, device=HOST)
            answer = (places[:, None] * phases).sin().view(*x.shape[:-1], rows).to(x.dtype)
            answer[..., list(self._silent.get(name, ()))] = 0
            return answer
        return (x.float().nan_to_num().tanh().sum(-1, keepdim=True) + phases).sin().to(x.dtype)

    def _send_ramp(self, x: Tensor) -> Tensor:
        self._hidden.append(x)
        return self._sent.expand(*x.shape[:-1], -1).clone()


def _marked(width: int) -> Tensor:
    """Two tokens of different lengths, which a norm on their way would not leave so."""
    pattern = torch.arange(1, width + 1, dtype=torch.float32, device=HOST).sin()
    return torch.stack([pattern, -3 * pattern])


def _numbers_in(value: Any, seen: set[int]) -> int:
    """Of all tensors that an object holds, however deep."""
    if id(value) in seen or callable(value):
        return 0
    seen.add(id(value))
    if isinstance(value, Tensor):
        return value.numel()
    inner = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", ())
    return sum(_numbers_in(item, seen) for item in (inner.values() if isinstance(inner, dict) else inner))
