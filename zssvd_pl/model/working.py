"""The model that a run computes with: forward and backward passes that never hold the full logits."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

from zssvd_pl.errors import ZSSVDError
from zssvd_pl.model.decode import decode_step
from zssvd_pl.model.layers import GradientObserver, WorkingLinear
from zssvd_pl.model.source import shallow_copy
from zssvd_pl.model.structure import Structure

LOGITS_PER_CHUNK = 2**23
NON_FINITE_FIX = "In float16, try --trainer.precision bf16-true; after a correction, lower its rate."


def compute_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The model's own dtype, except on CPUs that would emulate it several times slower than float32."""
    if device.type != "cpu" or dtype.itemsize > 2:
        return dtype
    features = torch.cpu.get_capabilities()
    native = dtype == torch.bfloat16 and any(features.get(name) for name in ("avx512_bf16", "amx_bf16"))
    return dtype if native else torch.float32


class _Stop(Exception):
    """Ends a forward pass early."""


class WorkingModel(nn.Module):
    """A frozen view of the source model, always in evaluation mode, whose targets are `WorkingLinear` layers."""

    def __init__(
        self,
        source: Any,
        structure: Structure,
        dtype: torch.dtype,
        precision: Callable[[], AbstractContextManager[Any]] = contextlib.nullcontext,
        activation_checkpointing: bool = False,
    ) -> None:
        super().__init__()
        self.structure, self.dtype, self.precision = structure, dtype, precision
        self.model = shallow_copy(source).requires_grad_(False).eval()
        self.layers: dict[str, WorkingLinear] = {}
        self.gradient_scale = 1.0
        for target in structure.targets:
            self.layers[target.name] = WorkingLinear(target, self.model.get_submodule(target.name))
            self.model.set_submodule(target.name, self.layers[target.name])
        # Targets are converted as they are used, and weights that the architecture keeps wider stay so.
        targets, narrow = {id(layer.weight) for layer in self.layers.values()}, source.dtype
        for weight in self.model.parameters():
            if id(weight) not in targets and weight.dtype == narrow:
                weight.data = weight.data.to(dtype)
        if activation_checkpointing:
            for block in map(self.model.get_submodule, structure.blocks):
                block.forward = partial(_checkpointed, block.forward)

    def train(self, mode: bool = True) -> "WorkingModel":
        return super().train(False)

    def shard(self, mesh: DeviceMesh) -> None:
        """Spread the blocks over the devices, one block at a time. The embeddings and the head stay whole."""
        blocks = [self.model.get_submodule(name) for name in self.structure.blocks]
        outside = set(self.model.parameters()) - {weight for block in blocks for weight in block.parameters()}
        for block in blocks:
            fully_shard(block, mesh=mesh, reshard_after_forward=True)
        fully_shard(self.model, mesh=mesh, ignored_params=outside)

    @contextmanager
    def observing(self, observers: Mapping[str, GradientObserver]) -> Iterator[None]:
        """Show the named layers' gradients, which are `gradient_scale` times too large, to the observers."""
        for name, observer in observers.items():
            self.layers[name].on_gradient = observer
        try:
            yield
        finally:
            for name in observers:
                self.layers[name].on_gradient = None

    def hidden(self, ids: Tensor, observers: Mapping[str, Callable[[Tensor], None]] | None = None) -> Tensor:
        """The head's input [windows, tokens, width]. The observers see the named layers' inputs."""
        captured = []

        def capture(_: nn.Module, arguments: tuple[Tensor]) -> Tensor:
            captured.append(arguments[0])
            return arguments[0][:, :1]

        with contextlib.ExitStack() as stack:
            stack.enter_context(self.model.get_output_embeddings().register_forward_pre_hook(capture))
            for name, observer in (observers or {}).items():
                self.layers[name].on_input = observer
                stack.callback(setattr, self.layers[name], "on_input", None)
            with self.precision():
                self.model(input_ids=ids, use_cache=False)
        return captured[0]

    def run_until(self, block: str, ids: Tensor, observers: Mapping[str, Callable[[Tensor], None]]) -> None:
        """A forward pass for the observers' sake, which ends after `block`."""

        def stop(*_: Any) -> None:
            raise _Stop

        with self.model.get_submodule(block).register_forward_hook(stop), contextlib.suppress(_Stop):
            self.hidden(ids, observers)

    def logits(self, hidden: Tensor) -> Tensor:
        with self.precision():
            return self.structure.logit_map(self.model.get_output_embeddings()(hidden).float())

    @torch.no_grad()
    def loss(self, ids: Tensor) -> Tensor:
        """The next-token loss, summed over the tokens."""
        hidden, labels = self.hidden(ids)[:, :-1].flatten(0, 1), ids[:, 1:].flatten()
        losses = [cross_entropy(self.logits(hidden[i]), labels[i], reduction="sum") for i in self._chunks(len(labels))]
        return torch.stack(losses).double().sum()

    @torch.no_grad()
    def sample(self, ids: Tensor, draws: Tensor) -> Tensor:
        """Extend `ids` by a token for each column of `draws`, which are uniform in [0, 1) and decide the samples."""
        output = None
        with self.model.get_output_embeddings().register_forward_pre_hook(lambda _, arguments: arguments[0][:, -1:]):
            for draw in draws.T:
                with self.precision():
                    output = decode_step(self.model, ids, output)
                ends = output.logits[:, -1].float().softmax(-1).cumsum(-1)
                ids = torch.cat([ids, (ends < draw[:, None] * ends[:, -1:]).sum(-1, keepdim=True)], 1)
        return ids

    def backward(
        self,
        hidden: Tensor,
        ids: Tensor,
        weight: float = 1.0,
        teacher: Tensor | None = None,
        label_weight: Tensor | float = 1.0,
    ) -> Tensor:
        """Send `weight` times the summed loss's gradient through the observed layers, and return that loss.

        With the dense model's hidden states as `teacher`, the target is its distribution, mixed with the true token
        by `label_weight`, which may differ from window to window.
        """
        flat, labels = hidden.detach()[:, :-1].flatten(0, 1), ids[:, 1:].flatten()
        teacher = None if teacher is None else teacher[:, :-1].flatten(0, 1).to(flat)
        shares = torch.as_tensor(label_weight, dtype=torch.float32, device=ids.device).expand(len(ids))
        shares = shares.repeat_interleave(ids.shape[1] - 1)[:, None]
        gradients: list[Tensor] = []
        total = flat.new_zeros((), dtype=torch.float64)
        for chunk in self._chunks(len(labels)):
            inputs, wanted = flat[chunk].clone().requires_grad_(), labels[chunk, None]
            logits = self.logits(inputs)
            with torch.no_grad():
                error = logits.log_softmax(-1)
                total -= error.gather(1, wanted).sum()
                error.exp_()
                if teacher is not None:
                    error.addcmul_(self.logits(teacher[chunk]).softmax(-1), shares[chunk] - 1)
                error.scatter_add_(1, wanted, -shares[chunk])
            gradients += torch.autograd.grad(logits, inputs, error.mul_(weight * self.gradient_scale))
        if hidden.requires_grad:  # not so when every observed layer is an expert that got no token
            gradient = torch.cat(gradients).view(len(ids), -1, hidden.shape[-1])
            hidden.backward(nn.functional.pad(gradient, (0, 0, 0, 1)))
        return total

    def choose_gradient_scale(self, ids: Tensor) -> None:
        """In float16, scale gradients so that the largest is near 256: far from both underflow and overflow."""
        with self.precision():
            autocast = torch.is_autocast_enabled(ids.device.type)
            if (torch.get_autocast_dtype(ids.device.type) if autocast else self.dtype) != torch.float16:
                return
        peaks: list[Tensor] = []
        watch = dict.fromkeys(self.layers, lambda _, gradients: peaks.append(gradients[-1].abs().max()))
        for self.gradient_scale in (1.0, 2.0**-8, 2.0**12):
            peaks.clear()
            with self.observing(watch), torch.enable_grad():
                self.backward(self.hidden(ids), ids)
            peak = torch.stack(peaks).max().item()
            if 0 < peak < math.inf:
                self.gradient_scale = min(2.0**14, self.gradient_scale * 2.0 ** math.floor(math.log2(256 / peak)))
                return

    def explain_non_finite(self, ids: Tensor) -> ZSSVDError:
        """Run `ids` again to find the first layer whose input is not finite. Collective in a sharded run."""
        broken: list[str] = []

        def check(name: str, x: Tensor) -> None:
            broken.extend([] if x.isfinite().all() else [name])

        with torch.no_grad():
            self.hidden(ids, {name: partial(check, name) for name in self.layers})
        where = f"the input of {broken[0]}" if broken else "the model's output"
        return ZSSVDError(f"The loss is not finite: NaN or infinity first appears in {where}. {NON_FINITE_FIX}")

    def _chunks(self, tokens: int) -> list[slice]:
        size = max(128, LOGITS_PER_CHUNK // self.model.get_output_embeddings().out_features)
        return [slice(start, start + size) for start in range(0, tokens, size)]


def _checkpointed(forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    if not torch.is_grad_enabled():
        return forward(*args, **kwargs)
    return checkpoint(forward, *args, use_reentrant=False, **kwargs)
