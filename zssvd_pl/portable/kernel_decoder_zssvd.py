"""Decoding on a CPU with two C calls for each block, in the architectures whose blocks are Llama's.

The small operations between the products would take as long as those do. Attention and the cache stay transformers'.
A block goes its stock way whenever anything could tell the difference: a gradient, a hook, an adapter, a compiler.
"""

import ctypes
import inspect
from collections.abc import Iterator
from ctypes import c_double, c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as hooks
from transformers import DynamicCache
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .experts_zssvd import mixed_class
from .families_zssvd import FAMILIES
from .kernel_cpu_zssvd import FEW_TOKENS, TYPES, Buffer, buffers_of, check_status, rounds_inputs
from .kernel_zssvd import Kernel

_BLOCKS = {f"transformers.models.{name}.modeling_{name}": family.fused_block for name, family in FAMILIES.items()}
_LAYERS = (*(f"self_attn.{name}_proj" for name in "qkvo"), *(f"mlp.{name}_proj" for name in ("gate", "up", "down")))
_NORMS = ("input_layernorm", "post_attention_layernorm", "self_attn.q_norm", "self_attn.k_norm")


class _Layer(ctypes.Structure):
    _fields_ = (("matrices", c_void_p), ("count", c_int64), ("bias", Buffer))


class _Decoder(ctypes.Structure):
    _fields_ = (
        ("layers", _Layer * 7),
        ("norms", Buffer * 4),
        ("head", c_int64),
        ("type", c_int64),
        ("epsilon", c_double),
    )


class _Description:
    """A block as the C code takes it. It holds for as long as the block's `fingerprint` stays the same."""

    def __init__(self, block: Any, dtype: torch.dtype, fingerprint: list[Any]) -> None:
        self.fingerprint, self.decoder = fingerprint, None
        modules = dict(block.named_modules())
        layers: list[Any] = [modules.get(name) for name in _LAYERS]
        norms: list[Any] = [modules.get(name) for name in _NORMS]
        packed = all(
            _is_in_c(getattr(layer, "_modules", {}).get("kernel")) and layer.layout is layer.layout.core
            for layer in layers
        )
        library = layers[0].kernel.library() if packed else None
        plain = [modules["self_attn"], modules["mlp"], *filter(None, norms)]
        if not (library and all(type(module).__module__ == type(block).__module__ for module in plain)):
            return
        vectors = [*(layer.bias for layer in layers), *(norm and norm.weight for norm in norms)]
        usable = all(
            vector is None or (vector.is_cpu and vector.dtype == dtype and vector.is_contiguous()) for vector in vectors
        )
        if usable and type(modules["mlp.act_fn"]).__name__.startswith("SiLU"):
            buffers = [Buffer() if vector is None else Buffer(vector.data_ptr(), vector.nbytes) for vector in vectors]
            self._held = [library.described(layer.layout, layer.kernel.ordered(layer.stored())) for layer in layers]
            self.decoder = _Decoder(head=block.self_attn.head_dim, type=TYPES[dtype], epsilon=norms[0].variance_epsilon)
            self.decoder.layers[:] = [
                _Layer(ctypes.addressof(matrices), len(matrices), bias)
                for matrices, bias in zip(self._held, buffers, strict=False)
            ]
            self.decoder.norms[:] = buffers[len(layers) :]
            self.code, self.heads = library.code, [layer.out_features // self.decoder.head for layer in layers[:3]]


def _inner_modules(module: nn.Module) -> Iterator[Any]:
    for inner in module._modules.values():  # noqa: SLF001
        if inner is not None:
            yield inner
            yield from _inner_modules(inner)


class _FusedBlock(nn.Module):
    """Stands before a decoder layer's own class."""

    self_attn: Any

    def forward(self, hidden_states: Tensor, *args: Any, **kwargs: Any) -> Any:
        x = hidden_states
        watched = (
            torch.compiler.is_compiling()
            or torch.is_grad_enabled()
            or torch.is_autocast_enabled("cpu")
            or self.training
        )
        if watched or args or type(x) is not Tensor or not x.is_cpu or x.dtype not in TYPES or x.ndim != 3:
            return super().forward(x, *args, **kwargs)
        few = 0 < x.shape[0] * x.shape[1] <= FEW_TOKENS and "position_embeddings" in kwargs
        described = self._described(x.dtype) if few and self.self_attn.config._attn_implementation == "sdpa" else None  # noqa: SLF001
        return (
            self._fused(described, x.contiguous(), **kwargs)
            if described and described.decoder
            else super().forward(x, **kwargs)
        )

    def _described(self, dtype: torch.dtype) -> _Description | None:
        if hooks._global_forward_hooks or hooks._global_forward_pre_hooks or torch.jit.is_tracing():  # noqa: SLF001
            return None
        fingerprint: list[Any] = [dtype]
        for inner in _inner_modules(self):
            attributes = vars(inner)
            if attributes["_forward_hooks"] or attributes["_forward_pre_hooks"] or "forward" in attributes:
                return None
            fingerprint.append(type(inner))
            fingerprint += [
                (t.data_ptr(), t.nbytes, t.is_contiguous()) for t in attributes["_parameters"].values() if t is not None
            ]
        found = vars(self).get("_description")
        if found is None or found.fingerprint != fingerprint:
            found = vars(self)["_description"] = _Description(self, dtype, fingerprint)
        return found

    def _fused(
        self,
        described: Any,
        x: Tensor,
        position_embeddings: Any,
        attention_mask: Any = None,
        cache: Any = None,
        **kwargs: Any,
    ) -> Tensor:
        (sequences, length, _), attention, decoder = x.shape, self.self_attn, ctypes.byref(described.decoder)
        q, k, v = (x.new_empty(sequences, heads, length, described.decoder.head) for heads in described.heads)
        cosines, sines = (half.to(x).contiguous() for half in position_embeddings)
        check_status(described.code.packed_before_attention(decoder, buffers_of(x, cosines, sines, q, k, v), length))
        if (cache := kwargs.pop("past_key_values", cache)) is not None:
            k, v = cache.update(k, v, attention.layer_idx, kwargs=kwargs)
        attended = ALL_ATTENTION_FUNCTIONS["sdpa"](
            attention, q, k, v, attention_mask, scaling=attention.scaling, **kwargs
        )[0]
        attended, y = attended.contiguous(), torch.empty_like(x)
        check_status(described.code.packed_after_attention(decoder, buffers_of(x, attended, y)))
        return y

    def __getstate__(self) -> Any:
        return super().__getstate__() | {"_description": None}


def _fused_class(block: Any) -> Any:
    return mixed_class(_FusedBlock, block.__class__)


def _is_in_c(module: Any) -> bool:
    return isinstance(module, Kernel) and module.name == "c"


def _rounds_inputs(module: Any) -> bool:
    return _is_in_c(module) and rounds_inputs(module.layout)


def fuse_blocks(model: nn.Module) -> None:
    """Only if the first that qualifies gives what its stock class does, as transformers may have changed that."""
    blocks = [module for module in model.modules() if _BLOCKS.get(type(module).__module__) == type(module).__name__]
    blocks = [module for module in blocks if not isinstance(module, _FusedBlock) and "_hf_hook" not in vars(module)]
    blocks = [module for module in blocks if sum(map(_rounds_inputs, module.modules())) == len(_LAYERS)]
    if blocks and _agrees(blocks[0]):
        for block in blocks:
            block.__class__ = _fused_class(block)


@torch.no_grad()
def _agrees(block: Any) -> bool:
    fused: Any = object.__new__(_fused_class(block))
    vars(fused).update(vars(block))
    like, seeded = block.input_layernorm.weight, torch.Generator("cpu").manual_seed(0)
    x, angles = (
        torch.randn(2, 1, 1, size, generator=seeded, device="cpu").to(like)
        for size in (len(like), block.self_attn.head_dim)
    )
    name = "cache" if "cache" in inspect.signature(block.forward).parameters else "past_key_values"
    try:
        changes = []
        for variant in (block, fused):
            cache = DynamicCache(config=block.self_attn.config)
            for token, angle in zip(x / 64, angles, strict=True):
                y = variant.forward(token, position_embeddings=(angle.cos(), angle.sin()), **{name: cache})
            changes.append((y - token).float())
    except Exception:  # another version's signatures can raise anything
        return False
    return bool((changes[0] - changes[1]).norm() <= 0.1 * changes[0].norm())
