"""Large models with random weights, for measurements that depend only on shapes."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

import torch
from transformers import LlamaConfig, LlamaForCausalLM

from zssvd_pl.algorithm.storage import Storage
from zssvd_pl.model.folder import Forms, compressed_model
from zssvd_pl.model.structure import find_structure
from zssvd_pl.portable.layouts_zssvd import Parts, layout_of
from zssvd_pl.portable.packing_zssvd import pack


def random_llama(width: int, blocks: int, vocabulary: int) -> Any:
    """In bfloat16, with Llama's proportions. Weights are cut from one pool of numbers, as drawing each is slow."""
    sizes = {"hidden_size": width, "intermediate_size": width * 11 // 4, "num_hidden_layers": blocks}
    heads = {"num_attention_heads": width // 64, "num_key_value_heads": width // 256}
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
    return compressed_model(model, *random_tensors(model, run))


def random_tensors(model: Any, run: Path) -> tuple[Forms, Parts]:
    """Random codes, in the forms that a run chose at the same depth and for the same share of each matrix's size."""
    theirs = json.loads((run / "model" / "config.json").read_text())
    shapes = {layer["name"]: layer["shape"] for layer in json.loads((run / "results.json").read_text())["layers"]}
    forms, tensors = Forms(), Parts()
    for target in find_structure(model).targets:
        _, _, depth, rest = target.name.split(".", 3)
        name = f"model.layers.{int(depth) * theirs['num_hidden_layers'] // model.config.num_hidden_layers}.{rest}"
        form = forms[target.name] = dict(theirs["zssvd"]["layers"][name])
        if form["rank"]:
            share = form["rank"] * sum(shapes[name]) / math.prod(shapes[name])
            form["rank"] = 64 * max(
                1, round(share * target.rows * target.columns / (target.rows + target.columns) / 64)
            )
        for part, (shape, _) in layout_of(target.rows, target.columns, form).shapes().items():
            value = torch.randint(256, shape, dtype=torch.uint8)
            if part.endswith("grid"):  # a factor of two, from about a usual scale
                value = torch.tensor([0 if part == "input_grid" else (-4 - form["bits"]) << 20, 2**12])
            elif part.endswith("zero"):  # whole, and near the middle
                count = len(tensors[f"{target.name}.{part.removesuffix('zero')}scale"])
                value = pack(
                    torch.full((shape[0], count), 2 ** (form["bits"] - 1) - 1, dtype=torch.uint8), form["bits"]
                )
            tensors[f"{target.name}.{part}"] = value
    return forms, tensors


def random_factors(model: Any, storage: Storage, retention: float) -> Any:
    """The model with random 16-bit factors, at the largest uniform ranks that fit."""
    forms, tensors, targets = {}, {}, find_structure(model).targets
    pool = _pool(max(target.rows * target.columns for target in targets))
    for target in targets:
        candidates = storage.candidates(target.rows, target.columns, 2)
        rank = max(rank for rank in candidates.ranks if candidates.size(rank) <= retention * candidates.sizes[-1])
        forms[target.name] = {"layout": storage.layout, "rank": rank, "bits": None}
        for part, (shape, dtype) in layout_of(target.rows, target.columns, forms[target.name]).shapes().items():
            tensors[f"{target.name}.{part}"] = torch.randperm(shape[0], dtype=dtype) if dtype else _cut(pool, shape)
    return compressed_model(model, forms, tensors)


def _pool(largest: int) -> torch.Tensor:
    torch.manual_seed(0)
    return (0.02 * torch.randn(2 * largest)).bfloat16()


def _cut(pool: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    start = int(torch.randint(len(pool) // 2, ()))
    return pool[start : start + shape[0] * shape[1]].view(shape).clone()
