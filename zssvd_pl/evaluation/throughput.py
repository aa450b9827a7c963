"""Prefill and decode speed, and peak memory."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from statistics import median
from typing import Any

import psutil
import torch

from zssvd_pl.model.decode import decode_step


@torch.inference_mode()
def time_generation(model: Any, batch_size: int, prompt_tokens: int, new_tokens: int) -> tuple[float, float]:
    """Tokens per second of one prefill, and of the greedy, cached decode steps after it."""
    vocabulary = model.get_input_embeddings().num_embeddings
    ids = torch.randint(vocabulary, (batch_size, prompt_tokens), generator=torch.Generator().manual_seed(0))
    ids, marks = ids.to(model.device), []

    def mark() -> None:
        if model.device.type != "cpu":
            torch.accelerator.synchronize(model.device)
        marks.append(time.perf_counter())

    mark()
    output = decode_step(model, ids, logits_to_keep=1)
    mark()
    for _ in range(new_tokens):
        ids = torch.cat([ids, output.logits[:, -1:].argmax(-1)], 1)
        output = decode_step(model, ids, output)
    mark()
    return batch_size * prompt_tokens / (marks[1] - marks[0]), batch_size * new_tokens / (marks[2] - marks[1])


def compare_speed(
    models: Mapping[str, Any], batch_size: int, prompt_tokens: int, new_tokens: int, repeats: int
) -> dict[str, dict[str, float]]:
    """Median speeds. The models take turns, so that a slow spell of the machine falls on all of them."""
    for model in models.values():
        time_generation(model, batch_size, prompt_tokens, 2)
    rounds = [
        {name: time_generation(model, batch_size, prompt_tokens, new_tokens) for name, model in models.items()}
        for _ in range(repeats)
    ]
    phases = enumerate(("prefill_tokens_per_second", "decode_tokens_per_second"))
    speeds = {key: {name: median(row[name][i] for row in rounds) for name in models} for i, key in phases}
    return {name: {key: values[name] for key, values in speeds.items()} for name in models}


@contextmanager
def peak_growth(device: torch.device) -> Iterator[list[int]]:
    """Yields a list whose one item, afterwards, is how far memory use rose above its start."""
    if device.type != "cpu":
        torch.accelerator.reset_peak_memory_stats(device)
        peak, start = [0], torch.accelerator.memory_allocated(device)
        yield peak
        peak[0] = torch.accelerator.max_memory_allocated(device) - start
        return
    process, done = psutil.Process(), threading.Event()
    peak, start = [0], process.memory_info().rss

    def watch() -> None:
        while True:
            finished = done.wait(0.002)
            peak[0] = max(peak[0], process.memory_info().rss - start)
            if finished:
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
