"""The default text of a random 8B model, written within so much of the card's memory: its steps and its time."""

import time

import torch

from benchmarks.gpu.setting import HELD_BACK, Setting, large_tokenizer
from benchmarks.wide_model import random_wide
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.model.structure.targets import find_structure
from zssvd_pl.runtime.processes import Processes
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.sizes import format_size, parse_size
from zssvd_pl.writing.own_text import CALIBRATION
from zssvd_pl.writing.placing import writer_for


def main() -> None:
    setting = Setting.parsed(__doc__)
    model, memory = random_wide(setting.config(), setting.device).cpu(), parse_size(setting.job, "The memory")
    source = SourceModel.holding(model, large_tokenizer(model.config.vocab_size))
    windows, seq_len = setting.text_shape[0] + HELD_BACK, setting.text_shape[1]
    if on_gpu := setting.device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()
        torch.cuda.set_per_process_memory_fraction(min(1.0, memory / torch.cuda.mem_get_info()[1]))
    start = time.perf_counter()
    writer = writer_for(source, find_structure(model), Processes(setting.device), memory, print, windows * seq_len)
    steps = writer.steps(CALIBRATION, windows, seq_len)
    print(f"{sum(count for count, _ in steps):,} decoding steps, in batches of {[size for _, size in steps]}")
    print(f"Expected: {writer.seconds(CALIBRATION, windows, seq_len):.0f} s")
    writer.write(CALIBRATION, windows, seq_len, 0, Progress())
    print(f"100% written after {time.perf_counter() - start:.0f} s")
    if on_gpu:
        print(f"Peak: {format_size(torch.cuda.max_memory_allocated())}")


if __name__ == "__main__":
    main()
