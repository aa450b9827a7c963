"""vLLM's tokens per second at batch 1 on a random model of 1B parameters, by both routes and dense."""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

from benchmarks.random_model import add_size_options, large_model, random_packed, random_tensors
from benchmarks.server import NO_FOUR_BITS, VLLM, serves_four_bits, serving
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.export.compressed_tensors.packing import stock_model
from zssvd_pl.export.fold_scales import CompressedLayers, Folding
from zssvd_pl.runtime.quiet import quiet_libraries

PROMPT, NEW_TOKENS = [1, 2, 3, 4], 24


def speed(model: Path, *options: str, plugin: bool) -> float:
    """The median of three answers, after one that warms up."""
    seconds = []
    with serving(model, "--enforce-eager", "--skip-tokenizer-init", *options, plugin=plugin) as complete:
        for _ in range(4):
            start = time.perf_counter()
            complete(PROMPT, NEW_TOKENS)
            seconds.append(time.perf_counter() - start)
    return NEW_TOKENS / median(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("int4", type=Path, help="a run of the recipe int4 on a real Llama, whose schemes are copied")
    parser.add_argument("mixed", type=Path, help="likewise of mixed")
    add_size_options(parser)
    options = parser.parse_args()
    with quiet_libraries(), tempfile.TemporaryDirectory() as scratch:
        dense, folder = large_model(options), Path(scratch)
        dense.save_pretrained(folder / "dense")
        layers = CompressedLayers(dense, Snapshot(*random_tensors(dense, options.int4)))
        stock_model(layers, Folding({}, {}), dense.dtype, {}).save_pretrained(folder / "int4")
        random_packed(dense, options.mixed).save_pretrained(folder / "mixed")
        del dense, layers
        if not VLLM.exists():
            raise SystemExit(f"There is no {VLLM}; `make serve-check` installs it.")
        speeds = {"dense": speed(folder / "dense", plugin=False), "mixed, plugin": speed(folder / "mixed", plugin=True)}
        if serves_four_bits():
            speeds["int4, stock"] = speed(folder / "int4", plugin=False)
        else:
            print(f"int4 is left out: {NO_FOUR_BITS}.")
    print("| model | tokens per second | over dense |\n| --- | --- | --- |")
    for name, value in speeds.items():
        print(f"| {name} | {value:.1f} | {value / speeds['dense']:.2f} |")


if __name__ == "__main__":
    main()
