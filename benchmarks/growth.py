"""How a run's time grows with ten times the experts, and the reading's time and memory with ten times the text."""

import argparse
import gzip
import json
import random
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import torch
from transformers import AutoModelForCausalLM, Qwen3MoeConfig

import zssvd_pl
from benchmarks.models import add_model_option
from zssvd_pl.data.datamodule import Reader
from zssvd_pl.model.folder import load_tokenizer
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.quiet import quiet_libraries

TEXT = "\n".join(topics.values())


def seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def peak(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    work()
    found = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return found


def compress_mixture(experts: int, tokenizer: Any) -> None:
    torch.manual_seed(0)
    sizes = {"hidden_size": 32, "moe_intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
    config = Qwen3MoeConfig(vocab_size=len(tokenizer), num_experts=experts, num_experts_per_tok=2, **sizes)
    options = {"seq_len": 32, "calibration_windows": 8, "batch_size": 8, "iterations": 1, "save_statistics": False}
    zssvd_pl.compress(AutoModelForCausalLM.from_config(config), tokenizer, [TEXT[:9999]], 0.6, **options)


def write_text(path: Path, megabytes: int) -> Path:
    words, generator = TEXT.split(), random.Random(0)
    with gzip.open(path, "wt", compresslevel=1) as file:
        for number in range(1000 * megabytes):
            file.write(json.dumps({"id": number, "text": " ".join(generator.choices(words, k=200))[:1000]}) + "\n")
    return path


def read(path: Path, tokenizer: Any) -> None:
    data = zssvd_pl.TextDataModule(path, seq_len=512, calibration_windows=64)
    data.read(Reader(tokenizer, None, len(tokenizer)), Progress(), calibrating=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_option(parser)  # for its tokenizer
    parser.add_argument("--experts", type=int, default=16, help="the smaller number")
    parser.add_argument("--megabytes", type=int, default=4, help="of the smaller text")
    options = parser.parse_args()
    counts, sizes = (2, options.experts, 10 * options.experts), (options.megabytes, 10 * options.megabytes)
    with quiet_libraries(), tempfile.TemporaryDirectory() as scratch:
        tokenizer = load_tokenizer(options.model)
        _, few, many = (seconds(partial(compress_mixture, count, tokenizer)) for count in counts)
        readings = [partial(read, write_text(Path(scratch, f"{size}.jsonl.gz"), size), tokenizer) for size in sizes]
        times, peaks = ([meter(reading) for reading in readings] for meter in (seconds, peak))
    ratios = {"experts, time": many / few, "text, time": times[1] / times[0], "text, memory": peaks[1] / peaks[0]}
    print(json.dumps({name: round(ratio, 2) for name, ratio in ratios.items()}))


if __name__ == "__main__":
    main()
