"""The dense and the compressed model's states, taken through the blocks side by side.

A block runs several times on each batch, as its layers are compressed in turn. Each run ends once it has shown what is
wanted. With the memory for it, a part of the block whose layers will not change again, such as its attention, answers
from its last run.
"""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from zssvd_pl.algorithm.linalg import sent
from zssvd_pl.model.passes.embeddings import all_dense
from zssvd_pl.model.passes.layers import WorkingLinear
from zssvd_pl.model.passes.runner import BlockRunner, floats_in
from zssvd_pl.model.passes.subgraph import subgraph_of
from zssvd_pl.model.passes.working import Observers
from zssvd_pl.runtime.batches import Batch


class StatePolicy(NamedTuple):
    """How many states of each window are kept, and where. With two, every part of a block runs anew each time."""

    kept: int = 4
    on_device: bool = False


@dataclass
class Seen:
    """One run of a block.

    Attributes:
        inputs: Those of the last watched layer, `first_inputs` those of the first, and `outputs` each one's.
        entering: The residual stream before the block, and `leaving` after it, if the run got that far.
    """

    inputs: Tensor | None = None
    first_inputs: Tensor | None = None
    outputs: dict[str, Tensor] = field(default_factory=dict)
    entering: Tensor | None = None
    leaving: Tensor | None = None


@dataclass
class _Stream:
    """One model's states for one batch."""

    dense: bool
    entering: Any = None
    leaving: Any = None
    answers: dict[str, Any] = field(default_factory=dict)


class _Enough(Exception):
    """Ends a block's run early."""


class SideBySide:
    """Starts before the first block. Collective."""

    def __init__(self, runner: BlockRunner, batches: Sequence[Batch], policy: StatePolicy) -> None:
        self._runner, self._model, self._policy = runner, runner.model, policy
        self._batches = [batch for batch in batches if batch.indices or runner.processes.sharded]
        self._streams = [(_Stream(dense=True), _Stream(dense=False)) for _ in self._batches]
        self._place, self._stream, self._seen = 0, _Stream(dense=True), Seen()

    def advance_to(self, block: str) -> None:
        """The blocks before it are finished."""
        while self._model.structure.blocks[self._place] != block:
            with self._onloaded({}) as run:
                for batch, streams in zip(self._batches, self._streams, strict=True):
                    for stream in streams:
                        if stream.leaving is None:
                            stream.leaving = self._kept(run(batch, stream))
                        stream.entering, stream.leaving, stream.answers = stream.leaving, None, {}
            self._place += 1

    def watch(
        self, layers: Collection[str], later: Collection[str], outputs: bool
    ) -> Iterator[tuple[Batch, Seen, Seen]]:
        """What the dense and the compressed model show at `layers` of this block. Those `later` are yet to change.

        For `outputs` a run goes on until the next of those, and else it ends at the inputs.
        """

        def before(name: str, _: nn.Module, args: tuple[Tensor]) -> None:
            if name in layers:
                self._seen.inputs = args[0]
                self._seen.first_inputs = self._seen.first_inputs if self._seen.outputs else args[0]
            if len(self._seen.outputs) == len(layers) or (name in layers and not outputs):
                raise _Enough

        def after(name: str, _: nn.Module, args: tuple[Tensor], y: Tensor) -> None:
            self._seen.outputs[name] = y.clone()  # the block may add to it in place

        with (
            self._onloaded({True: later, False: (*layers, *later)} if later else {}) as run,
            contextlib.ExitStack() as stack,
        ):
            for name in (*layers, *later):
                stack.enter_context(self._model.layers[name].register_forward_pre_hook(partial(before, name)))
            for name in layers:
                stack.enter_context(self._model.layers[name].register_forward_hook(partial(after, name)))
            for batch, (dense, compressed) in zip(self._batches, self._streams, strict=True):
                if (leaving := run(batch, dense)) is not None and not later:
                    dense.entering, dense.answers = None, {}
                    dense.leaving = self._kept(leaving)
                theirs = self._seen
                del leaving
                run(batch, compressed)
                yield batch, theirs, self._seen
                del theirs

    def observe_compressed(self, observers: Callable[[Batch], Observers]) -> None:
        """Run all of this block in the compressed model."""
        with self._onloaded({}) as run:
            for batch, (_, compressed) in zip(self._batches, self._streams, strict=True):
                with self._model.observing(observers(batch)):
                    run(batch, compressed)

    def dense_head_inputs(self) -> Iterator[tuple[Batch, Tensor]]:
        """This ends the pass."""
        self.advance_to(self._model.structure.blocks[-1])
        with self._onloaded({}, to_end=True) as run:
            for batch, (dense, _) in zip(self._batches, self._streams, strict=True):
                yield batch, run(batch, dense)

    def _kept(self, state: Any) -> Any:
        workspace = self._runner.workspace
        return tree_map_only(Tensor, workspace.keep if self._policy.on_device else workspace.offload, state)

    @contextlib.contextmanager
    def _onloaded(
        self, unfinished: Mapping[bool, Collection[str]], to_end: bool = False
    ) -> Iterator[Callable[[Batch, _Stream], Any]]:
        """`unfinished` are the layers that must run again, by whether the model is the dense one."""
        model, runner, name = self._model, self._runner, self._model.structure.blocks[self._place]
        block, holders = model.model.get_submodule(name), [*model.layers_in[name], *model.embeddings.values()]

        def run(batch: Batch, stream: _Stream) -> Any:
            self._stream, self._seen = stream, Seen()
            state = stream.entering if stream.leaving is None else stream.leaving  # then only a stand-in
            with torch.no_grad(), all_dense(holders if stream.dense else ()):
                ids = sent(batch.ids, runner.processes.device)
                return subgraph(partial(model.hidden, ids), runner.fetched(state, copy=True))

        with contextlib.ExitStack() as stack:
            for dense in (holders, ()):
                with all_dense(dense):
                    stack.enter_context(runner.workspace.on_device.reserved(runner.onload_bytes(name)))
                    stack.enter_context(model.onloaded([name]))
            stack.enter_context(_wrapped(block, self._block_forward))
            for part, module in block.named_children():
                inside = {layer.target.name for layer in module.modules() if isinstance(layer, WorkingLinear)}
                if inside and not isinstance(module, WorkingLinear):
                    lasting = {dense for dense in unfinished if inside.isdisjoint(unfinished[dense])}
                    stack.enter_context(_wrapped(module, partial(self._part_forward, part, lasting)))
            subgraph = stack.enter_context(subgraph_of(model.model, model.structure.blocks, [name], to_end))
            yield run
        self._seen = Seen()

    def _block_forward(self, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """It returns even from an early end, so that FSDP's hooks around it both run."""
        if self._stream.leaving is not None:
            return self._runner.fetched(self._stream.leaving, copy=True)
        self._seen.entering = args[0].clone() if args else None
        try:
            output = forward(*args, **kwargs)
        except _Enough:
            return None
        self._seen.leaving = floats_in(output)[0]
        return output

    def _part_forward(
        self, part: str, lasting: set[bool], forward: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> Any:
        stream = self._stream
        if part in stream.answers:
            return self._runner.fetched(stream.answers[part], copy=True)
        output = forward(*args, **kwargs)
        if stream.dense not in lasting or self._policy.kept == 2:
            return output
        stream.answers[part] = self._kept(output)
        return self._runner.fetched(stream.answers[part], copy=True)


@contextlib.contextmanager
def _wrapped(module: nn.Module, wrapper: Callable[..., Any]) -> Iterator[None]:
    patched = vars(module).get("forward")
    module.forward = partial(wrapper, module.forward)
    try:
        yield
    finally:
        del module.forward
        if patched is not None:
            module.forward = patched
