"""Speed and memory of packed layers on a random model, beside dense and llama.cpp, as ratios within this run."""

import argparse
import copy
import json
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch

from benchmarks.measuring import SEQ_LEN
from benchmarks.random_model import (
    add_size_options,
    large_model,
    random_gguf,
    random_layer,
    random_llama,
    random_packed,
)
from zssvd_pl.evaluation.throughput import held_size, timed_steps
from zssvd_pl.model.source.dense import stored_size
from zssvd_pl.portable.layers_zssvd import select_kernels
from zssvd_pl.portable.layout_packed_zssvd import PackedLayout
from zssvd_pl.portable.linear_zssvd import CompressedLinear
from zssvd_pl.runtime.devices import compute_dtype, named_device
from zssvd_pl.runtime.quiet import quiet_libraries

Meters = dict[str, Callable[[], float]]  # each gives a speed
Rounds = list[dict[str, float]]

_TOKENS, _SQUARE, _SQUARE_BLOCKS = 32, 4096, 4


def in_turns(meters: Meters, repeats: int) -> Rounds:
    return [{name: meter() for name, meter in meters.items()} for _ in range(repeats)]


def over(rounds: Rounds, name: str, *others: str) -> str:
    """Over the fastest of the others."""
    ratios = [timing[name] / max(timing[other] for other in others) for timing in rounds]
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def decoding(model: Any, tokens: int) -> float:
    return tokens / sum(list(timed_steps(model, 1, 1, tokens + 1))[2:])


def prefilling(model: Any, tokens: int) -> float:
    return tokens / next(timed_steps(model, 1, tokens, 0))


def llama_bench(programs: Path, file: Path) -> float:
    settings = ["-p", 0, "-n", _TOKENS, "-r", 1, "-t", torch.get_num_threads(), "-o", "json"]
    printed = subprocess.check_output(
        [programs / "llama-bench", "-m", file, *map(str, settings)], stderr=subprocess.DEVNULL
    )
    return float(json.loads(printed)[0]["avg_ts"])


def peer_of(bits: float) -> str:
    return "Q2_K" if bits < 3 else "Q3_K" if bits < 4 else "Q4_K"


def passes(work: Callable[[], Any], count: int) -> float:
    work()
    start = time.perf_counter()
    for _ in range(count):
        work()
    return count / (time.perf_counter() - start)


def whole_models(options: argparse.Namespace, folder: Path) -> None:
    device, dense, models, sizes = named_device(options.device), large_model(options), {}, {}
    for run in options.runs:
        models[run.name] = random_packed(dense, run).to(device)
        sizes[run.name] = stored_size(models[run.name])
        select_kernels(models[run.name])
    peers = {name: peer_of(8 * size / dense.num_parameters()) for name, size in sizes.items()}
    decoders: Meters = {name: partial(decoding, model, _TOKENS) for name, model in models.items()}
    for kind in set(peers.values()) if options.programs else ():
        random_gguf(dense, kind, folder / f"{kind}.gguf")
        decoders[kind] = partial(llama_bench, options.programs, folder / f"{kind}.gguf")
    fastest = compute_dtype(dense.dtype, device)
    denses = {str(dtype): copy.deepcopy(dense).to(device, dtype) for dtype in {dense.dtype, fastest}}
    decoded = in_turns(
        decoders | {name: partial(decoding, dense_model, 4) for name, dense_model in denses.items()}, options.repeats
    )
    held = {name: held_size(model) / sizes[name] for name, model in models.items()}
    wide = {name: model.to(fastest) for name, model in models.items()} | {"dense": denses[str(fastest)]}
    prefilled = in_turns(
        {name: partial(prefilling, contender, options.prompt) for name, contender in wide.items()}, options.repeats
    )
    block = torch.ones(2**26, device=device)
    bandwidth = block.nbytes * passes(lambda: float(block.sum()), 8)
    print("| schemes | MB | tokens a second | over dense | over llama.cpp | of bandwidth | prefill | held over file |")
    print("| --- " * 8 + "|")
    for name, size in sizes.items():
        speed = median(timing[name] for timing in decoded)
        cells = [name, f"{size / 1e6:.0f}", f"{speed:.1f}", over(decoded, name, *denses)]
        cells += [over(decoded, name, peers[name]) if options.programs else "", f"{speed * size / bandwidth:.2f}"]
        print(f"| {' | '.join([*cells, over(prefilled, name, 'dense'), f'{held[name]:.2f}'])} |")


@torch.inference_mode()
def products_alone(options: argparse.Namespace, folder: Path) -> None:
    """llama.cpp runs a model that is all such matrices, and whose other work is next to nothing."""
    dense, x = random_llama(_SQUARE, _SQUARE_BLOCKS, 512, square=True), torch.randn(1, _SQUARE)
    for bits in (4, 3, 2):
        layout, layers, kind = PackedLayout.of_key([_SQUARE, _SQUARE, 0, bits, 64, 1, 1]), [], peer_of(bits)
        for _ in range(7 * _SQUARE_BLOCKS):
            layers.append(CompressedLinear(layout, {name[1:]: part for name, part in random_layer("", layout).items()}))
            layers[-1].select_kernel()
        random_gguf(dense, kind, folder / "square.gguf")
        ours = partial(passes, partial(lambda stack: [layer(x) for layer in stack], layers), _TOKENS)
        rounds = in_turns(
            {"ours": ours, kind: partial(llama_bench, options.programs, folder / "square.gguf")}, options.repeats
        )
        print(f"The product alone at {bits} bits, over {kind}: {over(rounds, 'ours', kind)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="*", help="runs on a real Llama, whose choice of schemes is copied")
    parser.add_argument("--programs", type=Path, help="the folder with llama-bench")
    parser.add_argument("--products", action="store_true", help="time the product alone; needs --programs")
    parser.add_argument("--prompt", type=int, default=SEQ_LEN, help="tokens of the prefill")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--device", default="cpu")
    add_size_options(parser)
    options = parser.parse_args()
    if not (options.programs if options.products else options.runs):
        parser.error("give some runs, or --products with --programs")
    with quiet_libraries(), tempfile.TemporaryDirectory() as folder:
        (products_alone if options.products else whole_models)(options, Path(folder))


if __name__ == "__main__":
    main()
