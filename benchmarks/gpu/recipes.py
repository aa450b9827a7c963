"""A recipe on two blocks, by phase and beside its plan; or llm-compressor's GPTQ on the same windows.

Seconds a block are those from calibration to correction, so they include the head's pass and any compilation.
"""

import json
import shutil
import subprocess
import sys

import torch

from benchmarks import peer
from benchmarks.gpu.setting import HELD_BACK, Setting
from zssvd_pl.cli import main as zssvd
from zssvd_pl.runtime.sizes import format_size

_ONE_SHOT, _BITS, _TYPES = "--trainer.max_epochs=0", "--model.bits_per_weight", "--model.storage.quantizers"
RECIPES = {
    "vllm": ["--config=vllm", f"{_BITS}=4.25", _ONE_SHOT],
    "Q4_K": ["--config=gguf", f"{_BITS}=4.6", f"{_TYPES}=Q4_K", _ONE_SHOT],
    "IQ2_S": ["--config=gguf", f"{_BITS}=2.7", f"{_TYPES}=IQ2_S", _ONE_SHOT],
    "trellis": ["--config=trellis", f"{_BITS}=3", "--model.correction.skip_below=0"],
    "exl3": ["--config=exl3", f"{_BITS}=3", "--model.correction.skip_below=0"],
    "zssvd": ["--config=zssvd", "--model.retention=0.6", "--trainer.max_epochs=1"],
    "gguf": ["--config=gguf", f"{_BITS}=3.3", _ONE_SHOT],
    "mixed": ["--config=mixed", f"{_BITS}=3.3", _ONE_SHOT],
    "mlx": ["--config=mlx", f"{_BITS}=4.5", _ONE_SHOT],
    **{name: [f"--config={name}", _ONE_SHOT] for name in ("nvfp4", "fp8")},
    **{name: [f"--config={name}", "--model.retention=0.7", _ONE_SHOT] for name in ("best", "pruned")},
}
_SMALL = dict.fromkeys(("vllm", "Q4_K", "IQ2_S", "gguf", "mixed", "mlx", "nvfp4"), "--model.storage.annealing=2")
_OUTSIDE_BLOCKS = ("loading", "evaluation", "checkpoints", "export", "other")


def main() -> None:
    setting = Setting.parsed(__doc__, [*RECIPES, "peer"])
    (model, text), (windows, seq_len), run = setting.saved_inputs(), setting.text_shape, setting.scratch / "run"
    shutil.rmtree(run, ignore_errors=True)
    if setting.job == "peer":
        python = peer.PYTHON if peer.PYTHON.exists() else sys.executable
        if subprocess.run([python, "-c", "import llmcompressor"], capture_output=True).returncode:
            print("Left out, as llm-compressor is not installed.")
            return
        peer.run_in(python, "W4A16", str(model), str(text), (windows, seq_len), run, setting.device)
        return
    data = {"calibration": text, "calibration_windows": windows, "seq_len": seq_len, "held_back_windows": HELD_BACK}
    data |= {"evaluation": "[]", "prompts": "[]", "generated_share": 0}
    options = [*RECIPES[setting.job], *(f"--data.{name}={value}" for name, value in data.items())]
    options += [f"--model.name_or_path={model}", "--model.save_statistics=false", f"--trainer.default_root_dir={run}"]
    options += [_SMALL[setting.job]] if setting.small and setting.job in _SMALL else []
    zssvd(["plan", *options])
    if on_gpu := setting.device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
    zssvd(["fit", *options])
    seconds = json.loads((run / "results.json").read_text(encoding="utf-8"))["seconds"]
    inside = sum(took for phase, took in seconds.items() if phase not in _OUTSIDE_BLOCKS)
    print("Measured, in seconds:", ", ".join(f"{phase} {took:.1f}" for phase, took in seconds.items()))
    print(f"Measured: {inside / setting.config(2).num_hidden_layers:.1f} s a block", end="")
    print(f", and a peak of {format_size(torch.cuda.max_memory_allocated())}" if on_gpu else "")


if __name__ == "__main__":
    main()
