"""How long llama.cpp takes to decode with each type, over Q4_K's time. `GGUF.slowdown` goes by these figures."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import torch

from zssvd_pl.algorithm.hessians import Hessians
from zssvd_pl.algorithm.quantizers.base import Quantizer
from zssvd_pl.algorithm.storage import Job
from zssvd_pl.export.gguf.metadata import typed
from zssvd_pl.export.gguf.writing import write_parts
from zssvd_pl.portable.codec_ggml_zssvd import BLOCK_TYPES
from zssvd_pl.portable.layout_zssvd import layout_of

_VOCABULARY, _ROWS = 256, 16


def write_llama(kind: str, width: int, blocks: int, file: Path) -> None:
    """Without a tokenizer. Every matrix repeats a few random rows."""
    shapes: dict[str, tuple[int, ...]] = {"token_embd.weight": (_VOCABULARY, width), "output_norm.weight": (width,)}
    inner = {f"attn_{name}": (width, width) for name in ("q", "k", "v", "output")}
    inner |= {"ffn_gate": (4 * width, width), "ffn_up": (4 * width, width), "ffn_down": (width, 4 * width)}
    for block in range(blocks):
        shapes |= {f"blk.{block}.{name}.weight": shape for name, shape in inner.items()}
        shapes |= {f"blk.{block}.{name}_norm.weight": (width,) for name in ("attn", "ffn")}
    quantizer = Quantizer.named(kind)
    layout = layout_of(_ROWS, 4 * width, quantizer.schemes(_ROWS, 4 * width)[0])
    rows = quantizer.encode([Job(layout, [0.02 * torch.randn(_ROWS, 4 * width)], Hessians())])[0]["weight"]

    def data(name: str) -> torch.Tensor:
        shape = shapes[name]
        return torch.ones(shape) if len(shape) == 1 else rows.repeat(shape[0] * shape[1] // (4 * width * _ROWS), 1, 1)

    settings = {"vocab_size": _VOCABULARY, "context_length": 512, "embedding_length": width, "block_count": blocks}
    settings |= {"feed_forward_length": 4 * width, "attention.head_count": width // 64}
    metadata = {"general.architecture": "llama", "tokenizer.ggml.model": "none"}
    named = metadata | {f"llama.{key}": value for key, value in settings.items()}
    header = {key: typed(value) for key, value in (named | {"llama.attention.layer_norm_rms_epsilon": 1e-5}).items()}
    kinds = {name: kind if len(shape) > 1 else "F32" for name, shape in shapes.items()}
    write_parts({file: list(shapes)}, header, shapes, kinds, data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, help="the folder with llama-bench")
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--blocks", type=int, default=12)
    parser.add_argument("--threads", type=int, default=2)
    options, speeds = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as folder:
        for kind in BLOCK_TYPES:
            write_llama(kind, options.width, options.blocks, file := Path(folder, "model.gguf"))
            turn = ["-m", file, "-p", 0, "-n", 8, "-r", 5, "-t", options.threads, "-o", "json"]
            command = list(map(str, [options.programs / "llama-bench", *turn]))
            speeds[kind] = max(json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))[0]["samples_ts"])
    print(json.dumps({kind: round(speeds["Q4_K"] / speed, 2) for kind, speed in speeds.items()}))


if __name__ == "__main__":
    main()
