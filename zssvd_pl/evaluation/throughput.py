"""Prefill and decode speed, and peak memory."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import psutil
import torch

from zssvd_pl.model.passes.decode import decode_step
from zssvd_pl.portable.kernel_zssvd import Kernel
from zssvd_pl.runtime.devices import HOST


@torch.inference_mode()
def timed_steps(model: Any, batch_size: int, prompt_tokens: int, new_tokens: int) -> Iterator[float]:
    """The seconds of one prefill, and then of each greedy, cached decode step."""
    vocabulary = model.get_input_embeddings().num_embeddings
    generator = torch.Generator(HOST).manual_seed(0)
    ids = torch.randint(vocabulary, (batch_size, prompt_tokens), generator=generator, device=HOST)
    ids, output = ids.to(model.device), None

    def now() -> float:
        if ids.device.type != "cpu":
            torch.accelerator.synchronize(ids.device)
        return time.perf_counter()

    for _ in range(1 + new_tokens):
        start = now()
        output = decode_step(model, ids, output, logits_to_keep=1)
        ids = torch.cat([ids, output.logits[:, -1:].argmax(-1)], 1)
        yield now() - start


def compare_speed(
    models: Mapping[str, Any], batch_size: int, prompt_tokens: int, new_tokens: int, repeats: int
) -> list[dict[str, dict[str, float]]]:
    """Each round's speeds. The models take turns at every step, so that a slow spell falls on all of them."""

    def one_round(steps: int) -> dict[str, dict[str, float]]:
        turns = zip(*(timed_steps(model, batch_size, prompt_tokens, steps) for model in models.values()), strict=True)
        return {
            name: {
                "prefill_tokens_per_second": batch_size * prompt_tokens / prefill,
                "decode_tokens_per_second": batch_size * steps / sum(decode),
            }
            for name, (prefill, *decode) in zip(models, zip(*turns, strict=True), strict=True)
        }

    one_round(2)  # warms up
    return [one_round(new_tokens) for _ in range(repeats)]


def held_size(model: Any) -> int:
    """The bytes of a model's weights as they are in memory, which may be in a kernel's scheme."""
    kernels = [part for part in model.modules() if isinstance(part, Kernel)]
    repacked = sum(buffer.nbytes for part in kernels for buffer in part.buffers())
    saved = (
        buffer
        for part in model.modules()
        for name, buffer in part.named_buffers(recurse=False)
        if name not in part._non_persistent_buffers_set  # noqa: SLF001
    )
    return int(repacked + sum(tensor.nbytes for tensor in (*model.parameters(), *saved)))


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
