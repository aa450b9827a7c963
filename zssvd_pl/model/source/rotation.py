"""Rotations that cost nothing at run time, as they are folded into the weights.

After QuaRot (Ashkboos et al., arXiv 2404.00456) and SpinQuant (Liu et al., arXiv 2405.16406), with fixed Hadamard
matrices. Which weight does what is guessed from its name and shape, and a probe then decides.
"""

import math
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor, nn

from zssvd_pl.portable.codec_packing_zssvd import rotate
from zssvd_pl.runtime.devices import HOST
from zssvd_pl.runtime.eviction import default_folder

Changes = dict[str, Callable[[Tensor], Tensor]]  # by the parameter's name, from float32 to float32

_LONGEST_RUN, _TOKENS, _TOLERANCE = 256, 8, 1e-3
_WRITERS = {"o_proj", "out_proj", "down_proj", "w2", "output_linear"}
_MIXERS = {"self_attn", "linear_attn"}
_IN_RAM = 2**30  # bytes of a model whose rotated weights need no file


class Rotation(NamedTuple):
    """`parts` names what its changes rotate."""

    parts: list[str]
    changes: list[Changes]

    def changed(self, name: str, weight: Tensor) -> Tensor:
        weight = weight.float()
        for changes in self.changes:
            weight = changes[name](weight) if name in changes else weight
        return weight


def free_rotation(model: Any, is_whole: bool, copy: Callable[[Any], Any]) -> Rotation:
    """All that leaves the logits as they are. The stream stays unless the model `is_whole`: any part that the probe
    cannot run, such as a vision tower, may write to it or read it."""
    tied = model.get_input_embeddings().weight is model.get_output_embeddings().weight
    streams = [partial(_stream, offset=offset) for offset in (0.0, 1.0)] if is_whole and not tied else []
    found, right = Rotation([], []), None
    for part, guesses in (("residual stream", streams), ("heads' values", [_values])):
        for guess in guesses:
            try:
                trial = Rotation([*found.parts, part], [*found.changes, guess(model)])
                right = _logits(copy(model), Rotation([], [])) if right is None else right
                same = trial.changes[-1] and (_logits(copy(model), trial) - right).norm() <= _TOLERANCE * right.norm()
            except (AttributeError, RuntimeError, TypeError):  # the model is not built as the guess has it
                same = False
            if same:
                found = trial
                break
    return found


def fold_rotation(model: Any, rotation: Rotation) -> None:
    """Its parameters get new memory, which for a large model is an unnamed file in the cache folder."""
    names = {name for changes in rotation.changes for name in changes}
    weights = {name: weight for name, weight in model.named_parameters() if name in names}
    for (name, weight), memory in zip(weights.items(), _memory_for([*weights.values()]), strict=True):
        weight.data = memory.copy_(rotation.changed(name, weight.data))


def _memory_for(weights: Sequence[Tensor]) -> list[Tensor]:
    sizes = [-(-weight.nbytes // 64) * 64 for weight in weights]
    if sum(sizes) <= _IN_RAM:
        return [torch.empty(weight.shape, dtype=weight.dtype, device=HOST) for weight in weights]
    (folder := default_folder().parent).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder) as file:
        for size in sizes:  # a full disk is then an error here, and not a signal later
            file.write(bytes(size))
        file.flush()
        starts = numpy.cumsum([0, *sizes])
        maps = (
            numpy.memmap(file, numpy.uint8, "r+", int(at), w.nbytes) for at, w in zip(starts, weights, strict=False)
        )
        return [torch.from_numpy(one).view(w.dtype).view(w.shape) for one, w in zip(maps, weights, strict=True)]


def _rotated(weight: Tensor, dim: int, width: int, gains: Tensor | None = None) -> Tensor:
    """Along a dimension whose channels come in runs of `width`, each of which is rotated alike."""
    run = math.gcd(width, _LONGEST_RUN)
    signs = torch.randint(2, (width,), generator=torch.Generator(HOST).manual_seed(0), device=HOST) * 2.0 - 1
    channels = weight.movedim(dim, -1)
    channels = (channels if gains is None else channels * gains).unflatten(-1, (-1, width)) * signs
    return rotate(channels.contiguous(), run).flatten(-2).movedim(-1, dim)


def _blocks(model: Any) -> Iterator[tuple[str, nn.Module]]:
    layers = model.get_decoder().layers
    return ((name, module) for name, module in model.named_modules() if any(module is one for one in layers))


def _stream(model: Any, offset: float) -> Changes:
    """A norm's gains go into its readers, as only a norm without them commutes with a rotation."""
    names = {weight: name for name, weight in model.named_parameters()}
    embedding, head = model.get_input_embeddings().weight, model.get_output_embeddings().weight
    along = partial(_rotated, width=embedding.shape[1])
    changes: Changes = {names[embedding]: partial(along, dim=-1)}

    def read(norm: Any, reader: Tensor) -> None:
        changes[names[norm.weight]] = partial(torch.full_like, fill_value=1 - offset)
        changes[names[reader]] = partial(along, dim=-1, gains=norm.weight.data.float() + offset)

    read(model.get_decoder().norm, head)
    for _, block in _blocks(model):
        for name, weight in block.named_parameters():
            parts = name.split(".")
            if not _WRITERS.isdisjoint(parts):
                changes[names[weight]] = partial(along, dim=-min(2, weight.ndim))
            elif weight.ndim > 1 and weight.shape[-1] == embedding.shape[1]:
                read(block.input_layernorm if parts[0] in _MIXERS else block.post_attention_layernorm, weight)
    return changes


def _values(model: Any) -> Changes:
    changes: Changes = {}
    for name, block in _blocks(model):
        if attention := getattr(block, "self_attn", None):
            along = partial(_rotated, width=attention.head_dim)
            changes[f"{name}.self_attn.o_proj.weight"] = partial(along, dim=1)
            for key, _ in attention.v_proj.named_parameters():
                changes[f"{name}.self_attn.v_proj.{key}"] = partial(along, dim=0)
    return changes


@torch.no_grad()
def _logits(model: Any, rotation: Rotation) -> Tensor:
    """In float32, which only one block is at a time. The model is used up."""

    def widen(weights: Mapping[str, nn.Parameter], *_: Any) -> None:
        for name, weight in weights.items():
            weight.data = rotation.changed(name, weight.data)

    def drop(weights: Mapping[str, nn.Parameter], *_: Any) -> None:
        for weight in weights.values():
            weight.data = weight.data.new_empty(0)

    outside = dict(model.named_parameters())
    with ExitStack() as stack, HOST:
        for prefix, block in _blocks(model):
            inside = {name: outside.pop(name) for name, _ in block.named_parameters(prefix)}
            stack.enter_context(block.register_forward_pre_hook(partial(widen, inside)))
            stack.enter_context(block.register_forward_hook(partial(drop, inside)))
        widen(outside)
        logits: Tensor = model(input_ids=torch.arange(1, _TOKENS + 1, device=HOST)[None], use_cache=False).logits
    return logits
