"""How vLLM's linear layers, embeddings and experts load and compute with `Piece`s."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from vllm.model_executor.layers.fused_moe.fused_moe_method_base import FusedMoEMethodBase
from vllm.model_executor.layers.linear import LinearMethodBase

from .experts import Experts
from .pieces import Piece
from .portable.layout_zssvd import Scheme

KernelOptions = dict[str, bool]  # `widen` and `exact`

_QKV = {"q": 0, "k": 1, "v": 2}
_METHODS: "WeakValueDictionary[int, LinearMethod]" = WeakValueDictionary()
_NUMBERS = itertools.count()


class LinearMethod(LinearMethodBase):
    """`forms` has the checkpoint's layers that vLLM joins into this one, in their order."""

    def __init__(self, schemes: Mapping[str, Scheme | None], options: KernelOptions) -> None:
        self.schemes, self.options, self.number = schemes, options, next(_NUMBERS)
        self.pieces: list[Piece] = []
        _METHODS[self.number] = self

    def create_weights(
        self,
        layer: Any,
        input_size_per_partition: int,
        output_partition_sizes: list[int],
        input_size: int,
        output_size: int,
        params_dtype: torch.dtype,
        **_: Any,
    ) -> None:
        """The parameters are empty. They stand only for the names that vLLM's loader looks up."""
        first = layer.tp_rank * input_size_per_partition * (input_size_per_partition < input_size)
        columns, like = range(first, first + input_size_per_partition), torch.empty(0, dtype=params_dtype)
        shares = self._shares(layer, output_partition_sizes, output_size)
        together = [[share] for share in shares] if len(self.schemes) > 1 else [shares]  # Phi-3's come joined
        for (name, scheme), outputs in zip(self.schemes.items(), together, strict=True):
            *starts, count = itertools.accumulate((size for size, _ in outputs), initial=0)
            rows = [range(start + r.start, start + r.stop) for start, (_, r) in zip(starts, outputs, strict=True)]
            self.pieces.append(Piece(name, scheme, (count, input_size), rows, columns, like))
        self.outputs, self.inputs, self.dtype = sum(output_partition_sizes), input_size, params_dtype
        layer.pieces = nn.ModuleList(self.pieces)
        for key, (_shape, dtype) in {k: v for piece in self.pieces for k, v in piece.layout.shapes().items()}.items():
            stand_in: Any = nn.Parameter(torch.empty(0, dtype=dtype or params_dtype), requires_grad=False)
            stand_in.weight_loader = partial(self._receive, key)
            layer.register_parameter(key, stand_in)

    def process_weights_after_loading(self, layer: Any) -> None:
        for piece in self.pieces:
            piece.finish(**self.options)

    def apply(self, layer: Any, x: Tensor, bias: Tensor | None = None) -> Tensor:
        y = _product(x, self.number) if torch.compiler.is_compiling() else self.product(x)
        return y if bias is None else y + bias

    def product(self, x: Tensor) -> Tensor:
        outputs = [piece(x) for piece in self.pieces]
        return torch.cat(outputs, -1) if len(outputs) > 1 else outputs[0]

    def _shares(self, layer: Any, sizes: list[int], output_size: int) -> list[tuple[int, range]]:
        """For each of the joined outputs, its size and this rank's rows. Ranks may share a head of keys and values."""
        ranks, copies = output_size // sum(sizes), getattr(layer, "num_kv_head_replicas", 1)
        shares = []
        for number, size in enumerate(sizes):
            alike = copies if number else 1
            start = layer.tp_rank % ranks // alike * size
            shares.append((size * ranks // alike, range(start, start + size)))
        return shares

    def _receive(self, key: str, _: Tensor, tensor: Tensor, shard: Any = None) -> None:
        self.pieces[_QKV.get(shard, shard or 0)].receive(key, tensor)


class EmbeddingMethod(LinearMethod):
    """The embeddings or the head. vLLM pads the vocabulary, so the last rank may have fewer rows than outputs."""

    def embedding(self, layer: Any, ids: Tensor) -> Tensor:
        return _lookup(ids, self.number) if torch.compiler.is_compiling() else self.pieces[0].lookup(ids)

    def tie_weights(self, layer: Any, embed_tokens: Any) -> Any:
        return embed_tokens

    def product(self, x: Tensor) -> Tensor:
        y = super().product(x)
        return y if y.shape[-1] == self.outputs else nn.functional.pad(y, (0, self.outputs - y.shape[-1]))

    def _shares(self, layer: Any, sizes: list[int], output_size: int) -> list[tuple[int, range]]:
        shard = layer.shard_indices
        return [(layer.org_vocab_size, range(shard.org_vocab_start_index, shard.org_vocab_end_index))]


class ExpertsMethod(FusedMoEMethodBase):
    """vLLM routes the tokens, and `Experts` does the rest. `name` is the checkpoint's for this layer's experts."""

    def __init__(self, moe: Any, name: str, schemes: Mapping[str, Scheme], options: KernelOptions) -> None:
        super().__init__(moe)
        self.name, self.schemes, self.options = name, schemes, options

    def create_weights(
        self,
        layer: Any,
        num_experts: int,
        hidden_size: int,
        intermediate_size_per_partition: int,
        params_dtype: torch.dtype,
        **_: Any,
    ) -> None:
        size, like = intermediate_size_per_partition, torch.empty(0, dtype=params_dtype)
        channels = range(self.moe.tp_rank * size, (self.moe.tp_rank + 1) * size)
        self.experts = Experts(
            self.name, self.schemes, num_experts, hidden_size, size * self.moe.tp_size, channels, like
        )
        layer.pieces, layer.load_weights = self.experts, self._receive

    def process_weights_after_loading(self, layer: Any) -> None:
        for piece in itertools.chain(*self.experts.pieces):
            piece.finish(**self.options)

    def get_fused_moe_quant_config(self, layer: Any) -> None:
        return None

    def apply(self, layer: Any, x: Tensor, topk_weights: Tensor, topk_ids: Tensor, *_: Any, **__: Any) -> Tensor:
        return self.experts(x, topk_weights, topk_ids)

    def _receive(self, weights: Iterable[tuple[str, Tensor]]) -> Iterator[str]:
        for name, tensor in weights:
            self.experts.receive(name, tensor)
        return iter(())


# vLLM compiles one graph for all batch sizes, and a layer picks its kernel by the batch: the compiler must stay out.
@torch.library.custom_op("zssvd::product", mutates_args=())
def _product(x: Tensor, method: int) -> Tensor:
    return _METHODS[method].product(x).contiguous()


@_product.register_fake
def _product_shape(x: Tensor, method: int) -> Tensor:
    return x.new_empty(*x.shape[:-1], _METHODS[method].outputs)


@torch.library.custom_op("zssvd::lookup", mutates_args=())
def _lookup(ids: Tensor, method: int) -> Tensor:
    return _METHODS[method].pieces[0].lookup(ids).contiguous()


@_lookup.register_fake
def _lookup_shape(ids: Tensor, method: int) -> Tensor:
    return ids.new_empty(*ids.shape, _METHODS[method].inputs, dtype=_METHODS[method].dtype)
