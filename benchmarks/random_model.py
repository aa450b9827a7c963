"""Large models with random weights, for measurements that depend only on shapes."""

import argparse
import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import tokenizers
import torch
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.quantizers.trellis_codes import code_for
from zssvd_pl.algorithm.storage import Job, Storage
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.export.base import Compressed
from zssvd_pl.export.gguf.exporter import GGUFFile
from zssvd_pl.model.folder import compressed_model
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.portable.codec_packing_zssvd import pack
from zssvd_pl.portable.layout_trellis_zssvd import TrellisScheme
from zssvd_pl.portable.layout_zssvd import Layout, Scheme, Schemes, Tensors, layout_of
from zssvd_pl.runtime.devices import HOST


def random_llama(width: int, blocks: int, vocabulary: int, square: bool = False) -> Any:
    """In bfloat16, with Llama's proportions or `square` matrices. Weights are cut from one pool, as drawing is slow."""
    sizes = {
        "hidden_size": width,
        "intermediate_size": width if square else width * 11 // 4,
        "num_hidden_layers": blocks,
    }
    heads = {"num_attention_heads": width // 64, "num_key_value_heads": width // (64 if square else 256)}
    with torch.device("meta"):
        model = LlamaForCausalLM(LlamaConfig(**sizes, **heads, vocab_size=vocabulary, tie_word_embeddings=True))
    pool = _pool(max(weight.numel() for weight in model.parameters()))
    weights = {
        name: _cut(pool, w.shape) if w.ndim == 2 else pool.new_ones(w.shape) for name, w in model.named_parameters()
    }
    model.load_state_dict(weights, strict=False, assign=True)
    model.lm_head.weight = model.model.embed_tokens.weight
    model.model.rotary_emb = type(model.model.rotary_emb)(model.config)
    return model.eval()


def add_size_options(parser: argparse.ArgumentParser) -> None:
    """The defaults give 1B parameters."""
    parser.add_argument("--width", type=int, default=2048, help="of the random model; a multiple of 256")
    parser.add_argument("--blocks", type=int, default=22)
    parser.add_argument("--vocabulary", type=int, default=32000)


def large_model(options: argparse.Namespace) -> Any:
    return random_llama(options.width, options.blocks, options.vocabulary)


def random_packed(model: Any, run: Path) -> Any:
    """All of it packed, the embeddings at the whole width that is nearest to the run's."""
    schemes, tensors = random_tensors(model, run)
    bits = round(json.loads((run / "results.json").read_text())["sizes"]["bits_per_weight"] - 0.25)
    name, embeddings = "model.embed_tokens", model.get_input_embeddings().weight
    scheme = replace(next(iter(schemes.values())), rank=None, bits=min(8, max(2, bits)), tied="lm_head")
    schemes[name] = replace(scheme, row_group=1) if isinstance(scheme, TrellisScheme) else scheme
    tensors |= random_layer(name, layout_of(len(embeddings), embeddings.shape[1], schemes[name]))
    return compressed_model(model, schemes, tensors)


def random_gguf(model: Any, kind: str, file: Path) -> None:
    """Every matrix in one of llama.cpp's types."""
    alphabet = ["<s>", "</s>", *sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet()), "ab"]
    core = tokenizers.Tokenizer(tokenizers.models.BPE({token: i for i, token in enumerate(alphabet)}, [("a", "b")]))
    core.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", eos_token="</s>")
    targets, quantizer = find_structure(model, embeddings=True).targets, Quantizer.named(kind)
    scheme = quantizer.schemes(1, 256)[0]
    row = layout_of(1, 256, scheme)
    block = quantizer.encode([Job(row, [_pool(128).float()[None]], Hessians())])[0]["weight"]
    tensors = {f"{target.name}.weight": block.expand(target.rows, target.columns // 256, -1) for target in targets}
    exporter = GGUFFile(SourceModel.holding(model, tokenizer))
    exporter.check(targets)
    exporter.write(Compressed(Snapshot({target.name: scheme for target in targets}, tensors), {}, 0), file)


def random_tensors(model: Any, run: Path) -> tuple[Schemes, Tensors]:
    """Random codes, in the schemes that a run chose at the same depth and for the same share of each matrix's size."""
    theirs = json.loads((run / "model" / "config.json").read_text())
    shapes = {layer["name"]: layer["shape"] for layer in json.loads((run / "results.json").read_text())["layers"]}
    schemes, tensors = Schemes(), Tensors()
    for target in find_structure(model).targets:
        _, _, depth, rest = target.name.split(".", 3)
        name = f"model.layers.{int(depth) * theirs['num_hidden_layers'] // model.config.num_hidden_layers}.{rest}"
        scheme = Scheme.from_json(theirs["zssvd"]["layers"][name])
        if scheme.rank:
            share = scheme.rank * sum(shapes[name]) / math.prod(shapes[name])
            rank = share * target.rows * target.columns / (target.rows + target.columns)
            scheme = replace(scheme, rank=64 * max(1, round(rank / 64)))
        schemes[target.name] = scheme
        tensors |= random_layer(target.name, layout_of(target.rows, target.columns, scheme))
    return schemes, tensors


def random_layer(name: str, layout: Layout) -> Tensors:
    tensors = Tensors()
    for key, (shape, dtype) in layout.shapes().items():
        if dtype is None:
            tensors[key] = (0.02 * torch.randn(shape)).bfloat16()
        elif key == "order":
            tensors[key] = torch.randperm(shape[0], dtype=dtype)
        elif key.endswith("grid"):  # a factor of two, from about a usual scale
            tensors[key] = torch.tensor([0 if key == "input_grid" else round(-4 - layout.bits) << 20, 2**12])
        elif key == "code":
            tensors[key] = code_for(layout.bits).tensor(HOST)
        elif key.endswith("zero"):  # whole, and near the middle
            count = len(tensors[f"{key.removesuffix('zero')}scale"])
            tensors[key] = pack(
                torch.full((shape[0], count), 2 ** (layout.bits - 1) - 1, dtype=torch.uint8), layout.bits
            )
        else:
            words = torch.empty(math.prod(shape) // 8 + 1, dtype=torch.int64).random_(-(2**63), None)
            tensors[key] = words.view(torch.uint8)[: math.prod(shape)].view(shape).clone().view(dtype)
    return {f"{name}.{key}": tensor for key, tensor in tensors.items()}


def random_factors(model: Any, storage: Storage, retention: float) -> Any:
    """The model with random 16-bit factors, at the largest uniform ranks that fit."""
    schemes, tensors, targets = {}, {}, find_structure(model).targets
    pool = _pool(max(target.rows * target.columns for target in targets))
    for target in targets:
        candidates = storage.candidates(target.rows, target.columns, 2)
        rank = max(rank for rank in candidates.ranks if candidates.size(rank) <= retention * candidates.sizes[-1])
        schemes[target.name] = Scheme(layout=storage.layout, rank=rank)
        for part, (shape, dtype) in layout_of(target.rows, target.columns, schemes[target.name]).shapes().items():
            tensors[f"{target.name}.{part}"] = torch.randperm(shape[0], dtype=dtype) if dtype else _cut(pool, shape)
    return compressed_model(model, schemes, tensors)


def _pool(largest: int) -> torch.Tensor:
    torch.manual_seed(0)
    return (0.02 * torch.randn(2 * largest)).bfloat16()


def _cut(pool: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    start = int(torch.randint(len(pool) // 2, ()))
    return pool[start : start + shape[0] * shape[1]].view(shape).clone()
