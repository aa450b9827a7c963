"""Speed beside dense bfloat16: of a block's seven products under a CUDA graph, and of `generate` at batch 1.

`tiles` times the products with other tiles than the kernels have, to tune them.
"""

import copy
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import nn

from benchmarks.gpu.setting import Setting
from benchmarks.random_model import random_layer
from benchmarks.wide_model import random_wide
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.portable import kernel_gpu_zssvd
from zssvd_pl.portable.kernel_fused_zssvd import TritonKernel
from zssvd_pl.portable.kernel_gpu_zssvd import Tile
from zssvd_pl.portable.layout_affine_zssvd import AffineScheme
from zssvd_pl.portable.layout_packed_zssvd import PackedScheme
from zssvd_pl.portable.layout_trellis_zssvd import TrellisScheme
from zssvd_pl.portable.layout_zssvd import Scheme, layout_of
from zssvd_pl.portable.linear_zssvd import CompressedLinear

NAMES = [*(f"self_attn.{name}_proj" for name in "qkvo"), *(f"mlp.{name}_proj" for name in ("gate", "up", "down"))]
_COPIES = 4  # of a block, which is more than a card's cache holds
_TORCHS = "packed 4, by torch's kernel"


def _grid(bits: int, rank: int | None = None, prepared: bool = True) -> Scheme:
    return PackedScheme(bits=bits, rank=rank, group=64, column_scales=prepared, rotated=prepared)


# From the rank at which factors keep 0.6 of a matrix. The last have no kernel of ours, and are for other runtimes.
SCHEMES: dict[str, Callable[[int], Scheme | None]] = {
    "dense": lambda _: None,
    "packed 4": lambda _: _grid(4),
    "trellis 2.3": lambda _: TrellisScheme(bits=2.3125, group=64, row_group=64),
    "factored": lambda rank: Scheme(layout="factored", rank=rank),
    "packed 3": lambda _: _grid(3),
    "packed 2": lambda _: _grid(2),
    "packed 4, without scales or rotations": lambda _: _grid(4, prepared=False),
    _TORCHS: lambda _: _grid(4),
    "packed factors": lambda rank: _grid(3, rank),
    "trellis 4": lambda _: TrellisScheme(bits=4, group=64, row_group=64),
    "pivoted": lambda rank: Scheme(layout="pivoted", rank=rank),
    "factored in 8 bits": lambda rank: Scheme(layout="factored", rank=rank, bits=8),
    "remapped": lambda rank: Scheme(layout="remapped", rank=rank),
    "affine": lambda _: AffineScheme(bits=4, group=64, column_scales=False),
    "Q4_K": lambda _: Quantizer.named("Q4_K").schemes(1, 256)[0],
}
_GENERATED = list(SCHEMES)[:4]


def _layer(name: str, shape: torch.Size, device: torch.device) -> nn.Module:
    rows, columns = shape
    scheme = SCHEMES[name](int(0.6 * rows * columns / (rows + columns)) // 16 * 16 or 4)
    if scheme is None:
        return nn.Linear(columns, rows, bias=False, device=device, dtype=torch.bfloat16)
    layout = layout_of(rows, columns, scheme)
    tensors = {key[1:]: tensor.to(device) for key, tensor in random_layer("", layout).items()}
    return CompressedLinear(layout, tensors, None, torch.bfloat16)


def _blocks(name: str, setting: Setting) -> list[nn.Module]:
    block = random_wide(setting.config(1), torch.device("meta")).model.layers[0]
    first = [_layer(name, block.get_submodule(part).weight.shape, setting.device) for part in NAMES]
    layers = [copy.deepcopy(layer) for _ in range(1 if setting.small else _COPIES) for layer in first]
    with mock.patch.object(TritonKernel, "priority", 0 if name == _TORCHS else TritonKernel.priority):
        for layer in layers:
            if isinstance(layer, CompressedLinear):
                layer.select_kernel()
    return layers


def _microseconds(layers: Sequence[Any], tokens: int, setting: Setting) -> float:
    """For one block."""
    like = {"device": setting.device, "dtype": torch.bfloat16}
    inputs = {width: torch.randn(tokens, width, **like) for width in {layer.in_features for layer in layers}}  # type: ignore[call-overload]

    def work() -> None:
        for layer in layers:
            layer(inputs[layer.in_features])

    work()
    captured = setting.device.type == "cuda" and not any(getattr(layer, "slow", "") for layer in layers)
    if captured:
        with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
            work()
    return 1e6 * setting.seconds(graph.replay if captured else work) * len(NAMES) / len(layers)


@contextmanager
def _going_on(failures: list[str], name: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        failures.append(name)
        print(f"{name} failed:\n{traceback.format_exc(limit=-4)}")


def layouts(setting: Setting, failures: list[str]) -> None:
    counts, dense = (1, 4, 16, 64, 80 if setting.small else 2048), list[float]()
    print(f"| microseconds a block, and speed over dense, at tokens | kernel | {' | '.join(map(str, counts))} |")
    for name in SCHEMES:
        with _going_on(failures, name):
            layers = _blocks(name, setting)
            times = [_microseconds(layers, tokens, setting) for tokens in counts]
            dense = dense or times
            cells = (f"{ours:.0f}, {theirs / ours:.2f}" for ours, theirs in zip(times, dense, strict=True))
            kernel = getattr(getattr(layers[0], "kernel", None), "name", "")
            print(f"| {name} | {kernel} | {' | '.join(cells)} |")


def generate(setting: Setting, failures: list[str], **options: Any) -> None:
    model, dense, count = random_wide(setting.config(), setting.device), 0.0, 2 if setting.small else 32
    ids, lengths = torch.tensor([[5]], device=setting.device), {"min_new_tokens": count, "max_new_tokens": count}
    for name in _GENERATED:
        with _going_on(failures, name):
            layers = _blocks(name, setting)
            for number, block in enumerate(model.model.layers):
                for place, part in enumerate(NAMES):
                    block.set_submodule(part, layers[(number * len(NAMES) + place) % len(layers)])
            torch.compiler.reset()
            work = partial(model.generate, ids, do_sample=False, pad_token_id=0, **lengths, **options)
            rate = count / setting.seconds(work, 3)
            print(f"{name}: {rate:.1f} tokens a second, {rate / (dense := dense or rate):.2f} of dense")


def tiles(setting: Setting, failures: list[str]) -> None:
    few = [Tile(64, 128, 4), Tile(64, 256, 4), Tile(64, 256, 8), Tile(128, 128, 8), Tile(32, 256, 2)]
    codes = [Tile(64, 512, 2), Tile(64, 512, 4), Tile(128, 512, 4), Tile(32, 512, 2), Tile(64, 256, 2)]
    for name, role, tokens, tried in (
        ("packed 4", "codes", 1, codes),
        ("packed 3", "codes together", 1, codes),
        ("packed 4", "codes together", 16, codes),
        ("trellis 2.3", "trellis", 1, few),
    ):
        layers = _blocks(name, setting)
        for tile in tried:
            with _going_on(failures, f"{name} {tile}"), mock.patch.dict(kernel_gpu_zssvd.TILES, {role: tile}):
                kernel_gpu_zssvd.planned.cache_clear()
                print(f"{name}, {tokens} tokens, {tile}: {_microseconds(layers, tokens, setting):.0f} microseconds")


JOBS: dict[str, Callable[[Setting, list[str]], None]] = {"layouts": layouts, "generate": generate, "tiles": tiles}
JOBS["compiled"] = partial(generate, cache_implementation="static")


@torch.no_grad()
def main() -> None:
    setting, failures = Setting.parsed(__doc__, JOBS), list[str]()
    JOBS[setting.job](setting, failures)
    raise SystemExit(bool(failures))


if __name__ == "__main__":
    main()
