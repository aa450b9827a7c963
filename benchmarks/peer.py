"""Runs the peers: llm-compressor, on the windows that our own runs are given, and mlx-lm."""

import argparse
import contextlib
import subprocess
import sys
import sysconfig
from importlib.metadata import version
from pathlib import Path

import torch
from safetensors.torch import save_file

from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime.devices import HOST, compute_dtype
from zssvd_pl.runtime.files import atomic
from zssvd_pl.runtime.progress import Progress

PACKAGES = [
    f"torch=={version('torch').partition('+')[0]}",
    "llmcompressor==0.14.0.1",
]  # it pins an older transformers than ours
ENVIRONMENT = Path(__file__).parents[1] / ".venv-peer"
PYTHON = ENVIRONMENT / "bin" / "python"


def install() -> Path:
    """The peer's Python. Its environment lies over this one, so only the packages that differ are fetched."""
    if not PYTHON.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        (next(ENVIRONMENT.glob("lib/*/site-packages")) / "below.pth").write_text(sysconfig.get_path("purelib"))
    subprocess.run([PYTHON, "-m", "pip", "install", "--quiet", "--no-compile", *PACKAGES], check=True)
    return PYTHON


def quantize(method: str, options: argparse.Namespace, run: Path) -> None:
    """Write `run`/model, by GPTQ or AWQ, or as NVFP4A16 by GPTQ."""
    run_in(install(), method, options.model, options.calibration, (options.windows, options.seq_len), run, HOST)


def run_in(
    python: Path | str,
    method: str,
    model: str,
    calibration: str,
    shape: tuple[int, int],
    run: Path,
    device: torch.device,
) -> None:
    """`shape` has the windows and their tokens."""
    source, data = SourceModel(model), TextDataModule(calibration, seq_len=shape[1], calibration_windows=shape[0])
    text = data.read(Reader.of(source.skeleton, source.tokenizer), Progress(), calibrating=True)
    assert text.calibration is not None
    run.mkdir(parents=True)
    save_file({"windows": text.calibration.contiguous()}, run / "windows.safetensors")
    with atomic(run / "model") as partial:
        script = Path(__file__).with_name("peer_gptq.py")
        # -P, or the files beside the script would hide the libraries of the same names
        command: list[str | Path] = [python, "-P", script, model, run / "windows.safetensors", partial]
        passes = str(compute_dtype(source.skeleton.dtype, device)).removeprefix("torch.")
        subprocess.run([*command, passes, method], stdout=sys.stderr, check=True)


def convert_for_mlx(options: argparse.Namespace, run: Path) -> None:
    """Write `run`/model, rounded to the nearest of 4 bits in groups of 64."""
    from mlx_lm import convert

    config = SourceModel(options.model).reader.file("config.json")
    assert config is not None and SourceModel(options.model).model is not None  # so its files are at hand
    with contextlib.redirect_stdout(sys.stderr):
        convert(str(config.parent), str(run / "model"), quantize=True, q_group_size=64, q_bits=4)
