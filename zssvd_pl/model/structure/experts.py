"""Finding fused experts, and how a model's code applies them."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from zssvd_pl.portable.experts_zssvd import Stack, eager_forward, users_of

_COUNTS = ("num_experts", "moe_num_experts", "num_local_experts")


class Fused(NamedTuple):
    """A parameter that holds a matrix for each expert: [count, a, b], or [count * a, b]."""

    holder: str
    parameter: str
    key: int
    shape: tuple[int, int, int]


def fused_parameters(model: nn.Module, blocks: list[str]) -> list[Fused]:
    found = []
    for block in blocks:
        for name, module in model.get_submodule(block).named_modules(prefix=block):
            if "Expert" not in type(module).__name__ and not name.endswith("experts"):
                continue
            weights = [(key, weight) for key, weight in module.named_parameters(recurse=False) if "bias" not in key]
            count = next((getattr(module, key) for key in _COUNTS if hasattr(module, key)), 0)
            for number, (key, weight) in enumerate(weights):
                if weight.ndim == 3:
                    found.append(Fused(name, key, number, (len(weight), weight.shape[1], weight.shape[2])))
                elif weight.ndim == 2 and 0 < count < len(weight) and len(weight) % count == 0:
                    found.append(Fused(name, key, number, (count, len(weight) // count, weight.shape[1])))
    return found


class ExpertWatch:
    """Puts stand-ins for the fused parameters into a copy of a model, and notes how its passes use them.

    Args:
        multiply: Answers in place of the stand-ins, which then note nothing.

    Attributes:
        transposed: For each parameter that was used, the ways in which it was: as x @ M, or as x @ M.T.
        rows: How many tokens all of its experts took together.
        answer: What the stand-ins give.
    """

    def __init__(
        self, model: Any, fused: list[Fused], multiply: Callable[[Fused, int, Tensor, bool], Tensor] | None = None
    ) -> None:
        self.transposed: dict[Fused, set[bool]] = {}
        self.rows: Counter[Fused] = Counter()
        self.answer = 1.0
        for parameter in fused:
            holder = model.get_submodule(parameter.holder)
            vars(holder)[parameter.parameter] = Stack(
                getattr(holder, parameter.parameter), parameter.shape, partial(multiply or self._answer, parameter)
            )
            for user in users_of(model, parameter.holder):
                user.forward = partial(eager_forward(type(user)), user)

    def _answer(self, fused: Fused, expert: int, x: Tensor, transposed: bool) -> Tensor:
        self.transposed.setdefault(fused, set()).add(transposed)
        self.rows[fused] += x.numel() // x.shape[-1]
        return x.new_full((*x.shape[:-1], fused.shape[2 if transposed else 1]), self.answer)
