"""A digest of all that each recipe writes for tiny models. A change that must not change behaviour leaves it the same.

    python -m benchmarks.same_bytes > before.txt

The digests hold for one machine and one set of libraries.
"""

import argparse
import importlib
import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr
from pathlib import Path

import gguf
import torch
import xxhash

from zssvd_pl import recipes
from zssvd_pl.cli import main as zssvd

SHORT = ["--data.seq_len=32", "--data.calibration_windows=6", "--data.batch_size=3", "--data.evaluation=[]"]
SHORT += ["--prompts=[The]", "--model.save_statistics=false", "--trainer.accelerator=cpu"]
EPOCH, DISTILLED = "--trainer.max_epochs=1", "--model.correction.skip_below=0"
QUANTIZED = ("mixed", "trellis", "gguf", "vllm")
QUICKER = {"baselines/asvd-search": ["--model.selection.sizes=2"], "baselines/dobi-svd": ["--model.selection.steps=3"]}
QUICKER |= {"pruned": ["--model.retention=0.7"]}
RESULTS = ("dense", "iterations", "sizes", "layers", "predicted_loss", "expected_loss", "answers", "search")


def cases() -> Iterator[tuple[str, str, list[str]]]:
    """Each one's name, family and options."""
    for name in recipes.names():
        if name not in (*QUANTIZED, "ddp", "fsdp", "int4", "w4a4") and not name.startswith("paper/"):
            yield name, "llama", [f"--config={name}", "--model.retention=0.5", EPOCH, *QUICKER.get(name, [])]
    for name in QUANTIZED:
        for family in ("llama", "qwen3_moe", "gpt2"):
            if name != "trellis" or family == "llama":
                yield f"{name}, {family}", family, [f"--config={name}", "--model.bits_per_weight=5.5", DISTILLED]
    yield (
        "int4",
        "llama",
        ["--config=mixed", "--config=int4", "--model.storage.group_size=32", "--model.bits_per_weight=5", DISTILLED],
    )
    yield "factors in few bits", "llama", ["--config=mixed", "--model.bits_per_weight=1.6", DISTILLED]
    yield "trellis factors", "llama", ["--config=trellis", "--model.bits_per_weight=1", "--model.include=[1.mlp]"]
    yield "embeddings", "llama", ["--config=mixed", "--model.target_bytes=50kB", "--model.correction=Requantization"]
    yield "gguf, embeddings", "llama", ["--config=gguf", "--model.target_bytes=90kB"]
    yield "max_kl", "llama", ["--config=best", "--model.max_kl=0.3", "--model.pipeline=Sequential"]
    yield "experts", "qwen3_moe", ["--config=best", "--config=hq", "--model.retention=0.2"]


def digests(run: Path) -> Iterator[str]:
    """Of a GGUF file only the tensors count, as its header names the source."""
    results = json.loads((run / "results.json").read_text())
    checkpoint = torch.load(run / "checkpoints/last.ckpt", weights_only=True)
    recorded = [[results[key] for key in RESULTS], checkpoint["zssvd"]["forms"]]
    contents = {"results": json.dumps(recorded, sort_keys=True).encode()}
    contents["config"] = json.dumps(json.loads((run / "model/config.json").read_text()).get("zssvd")).encode()
    contents |= {file.parent.name: file.read_bytes() for file in sorted(run.glob("*/model.safetensors"))}
    for file in run.glob("*.gguf"):
        contents["gguf"] = b"".join(tensor.data.tobytes() for tensor in gguf.GGUFReader(file).tensors)
    return (f"{name} {xxhash.xxh3_64_hexdigest(content)[:8]}" for name, content in contents.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other option goes to `zssvd fit`.")
    parser.add_argument("names", nargs="*", help="only the cases whose names hold one of these")
    options, more = parser.parse_known_args()
    wanted = options.names or [""]
    tiny = importlib.import_module("tests.tiny")
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch, open(os.devnull, "w") as silence, redirect_stderr(silence):
        (text := Path(scratch, "text.txt")).write_text(tiny.TEXT, encoding="utf-8")
        for number, (name, family, recipe) in enumerate(case for case in cases() if any(w in case[0] for w in wanted)):
            source, run = Path(scratch, family), Path(scratch, str(number))
            sizes = {"hidden_size": 64, "intermediate_size": 96, "initializer_range": 0.1}
            sizes |= {"moe_intermediate_size": 32, "norm_topk_prob": True} if "moe" in family else {}
            tiny.make_model(family, **sizes).save_pretrained(source)
            tiny.make_tokenizer().save_pretrained(source)
            places = [
                f"--model.name_or_path={source}",
                f"--data.calibration={text}",
                f"--trainer.default_root_dir={run}",
            ]
            zssvd(["fit", *recipe, *SHORT, *places, *more])
            print(f"{name}: {', '.join(digests(run))}", flush=True)


if __name__ == "__main__":
    main()
