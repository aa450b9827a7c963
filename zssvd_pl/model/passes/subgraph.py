"""Running some consecutive blocks alone.

The model's own `forward` still makes the masks, positions and whatever else its blocks take, so there is no code per
architecture and no tracing. Stand-ins take the place of the other blocks.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import nn

Subgraph = Callable[[Callable[[], Any], Any], Any]


class _Stop(Exception):
    """Ends a forward pass early."""


class _StandIn(nn.Module):
    """Answers for a block, and has its attributes, which the loop over the blocks may read."""

    def __init__(self, block: nn.Module, answer: Callable[[], Any]) -> None:
        super().__init__()
        vars(self).update(stands_for=block, answer=answer)  # so that the block does not become a submodule

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["stands_for"], name)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.answer()


@contextlib.contextmanager
def subgraph_of(
    model: nn.Module, blocks: Sequence[str], active: Sequence[str], to_end: bool = True
) -> Iterator[Subgraph]:
    """Yield `run(forward, entering)`, in which only the `active` ones of the model's `blocks` compute.

    `forward` calls the model, and `entering` is what the block before the subgraph returned. `run` gives what the
    last active block returns or, if the subgraph reaches the model's end and is to go `to_end`, what `forward` does.
    """
    start, end = blocks.index(active[0]), blocks.index(active[-1]) + 1
    passing: dict[str, Any] = {}

    def stop() -> None:
        raise _Stop

    def run(forward: Callable[[], Any], entering: Any) -> Any:
        passing["in"] = entering
        try:
            return forward()
        except _Stop:
            return passing["out"]
        finally:
            passing.clear()

    with contextlib.ExitStack() as stack:
        last = model.get_submodule(active[-1])
        stack.enter_context(last.register_forward_hook(lambda _, __, output: passing.update(out=output)))
        if not to_end:
            stack.enter_context(last.register_forward_hook(lambda *_: stop()))
        for number, name in enumerate(blocks[: end + 1]):
            if not start <= number < end:
                block = model.get_submodule(name)
                model.set_submodule(name, _StandIn(block, stop if number == end else lambda: passing["in"]))
                stack.callback(model.set_submodule, name, block)
        yield run
