"""KL and perplexity of recipes on a real model. Rows share statistics, and none is run twice."""

import argparse
import json
import shutil
import time
from collections.abc import Callable, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

from benchmarks import peer
from benchmarks.measuring import add_text_options, forward_pass, text_arguments
from benchmarks.models import add_model_option
from benchmarks.scoring import Scorer
from zssvd_pl import recipes
from zssvd_pl.cli import main as zssvd
from zssvd_pl.runtime.quiet import quiet_libraries

PEERS: dict[str, Callable[[argparse.Namespace, Path], None]] = {
    **{f"llm-compressor {method}": partial(peer.quantize, method) for method in ("GPTQ", "AWQ", "NVFP4A16")},
    "mlx_lm.convert": peer.convert_for_mlx,
}
ONE_SHOT = "--trainer.max_epochs=0"
BEST = "--config=best"
MIXED = "--config=mixed"
GIVEN_TEXT = "--data.generated_share=0"
RANKS_ALONE = "--model.selection=SecondOrder"
BASIC = "--model.pipeline=Basic"
FACTORED = "--model.storage=Factored"
REBUILT = [
    "--config=exl3",
    "--model.whitening=ActivationWhitening",
    BASIC,
    ONE_SHOT,
    GIVEN_TEXT,
    "--model.whitening.ridge=0.025",
]
REBUILT += ["--model.storage=benchmarks.one_rate.OneRate", "--model.bits_per_weight=2.6"]


def at(retention: float, *arguments: str) -> list[str]:
    return [*arguments, f"--model.retention={retention}"]


def sized(recipe: str, *bits: float) -> dict[str, list[str]]:
    return {f"{recipe} {width}": [f"--config={recipe}", f"--model.bits_per_weight={width}"] for width in bits}


SUITES = {
    "paper": {
        **{f"one-shot {retention}": at(retention, ONE_SHOT) for retention in (0.6, 0.8, 0.4)},
        "5x 0.6": at(0.6),
        "remap 0.6": at(0.6, "--config=remap", ONE_SHOT),
        "hq 0.4": at(0.4, "--config=hq", ONE_SHOT),
    },
    "seeds": {
        f"one-shot 0.4 seed {seed}": at(0.4, ONE_SHOT, f"--data.seed={seed}", "--model.save_statistics=false")
        for seed in range(3)
    },
    "best": {
        **{f"best {retention}": at(retention, BEST) for retention in (0.6, 0.4, 0.8)},
        "best hq 0.4": at(0.4, BEST, "--config=hq"),
    },
    "pruned": {f"pruned {retention}": at(retention, "--config=pruned") for retention in (0.6, 0.8)},
    "mixed": {
        **sized("mixed", 4.31, 3.3, 2.28, 1.5),
        "mixed 60MB": [MIXED, "--model.target_bytes=60MB"],
        "bits alone 2.28": [MIXED, "--model.bits_per_weight=2.28", "--model.storage.factors=false"],
    },
    "trellis": sized("trellis", 4.31, 3.3, 2.28, 1.5),
    "exl3": sized("exl3", 2.5) | sized("trellis", 2.5) | {"rebuilt baseline 2.5": REBUILT},
    "gguf": {"gguf 60.7MB": ["--config=gguf", "--model.target_bytes=62.45MB"]},  # GPT-2's tensors, and its header
    "bits": sized("mixed", 4.25, 3.25, 2.25) | sized("trellis", 4.25, 3.25, 2.25),
    "vllm": {
        **sized("vllm", 4.25, 4.31, 5),
        "vllm 3.25": [*sized("vllm", 3.25)["vllm 3.25"], "--model.storage.all_widths=true"],
        "int4": [MIXED, "--config=int4"],
        "vllm 4.31 rotated": [*sized("vllm", 4.31)["vllm 4.31"], "--model.rotate=true"],
        "llm-compressor GPTQ": [],
        "llm-compressor AWQ": [],
    },
    "mlx": {"mlx": ["--config=mlx", "--model.target_bytes=75715200"], "mlx_lm.convert": []},  # its bytes for SmolLM2
    "nvfp4": {"nvfp4": ["--config=nvfp4"], "llm-compressor NVFP4A16": []},
    "pipeline": {
        f"{recipe} 2.28, {name}": [f"--config={recipe}", "--model.bits_per_weight=2.28", ONE_SHOT, *more]
        for recipe in ("mixed", "trellis")
        for name, more in (("basic, no sinks", [BASIC, "--model.whitening.sinks=false"]), ("basic", [BASIC]))
    },
    "ingredients": {
        "one-shot": at(0.6, ONE_SHOT),
        "with two-sided whitening": at(0.6, BEST, ONE_SHOT, GIVEN_TEXT, BASIC, FACTORED, "--model.selection=ZeroSum"),
        "with second-order ranks": at(0.6, BEST, ONE_SHOT, GIVEN_TEXT, BASIC, FACTORED, RANKS_ALONE),
        "with pivoted storage": at(0.6, BEST, ONE_SHOT, GIVEN_TEXT, BASIC, RANKS_ALONE),
        "with generated text": at(0.6, BEST, ONE_SHOT, BASIC, RANKS_ALONE),
        "with width, block by block": at(0.6, BEST, ONE_SHOT, "--model.pipeline=Sequential"),
        "with trained MLPs": at(0.6, BEST, ONE_SHOT),
        "with distillation": at(0.6, BEST),
    },
    "table": {
        name: at(0.6, "--trainer.max_epochs=1", "--model.export=last", "--data.held_back_windows=1", f"--config={name}")
        for name in recipes.names()
        if name.startswith(("baselines/", "ablations/"))
    },
}


def add_options(parser: argparse.ArgumentParser) -> None:
    add_text_options(parser)
    parser.add_argument(
        "texts", type=Path, nargs="*", help="the texts to score; a .jsonl file has a prompt in each record"
    )
    parser.add_argument(
        "--scored", type=int, nargs="+", default=[16, 8], help="evenly spaced windows or prompts of each"
    )
    parser.add_argument("--rows", nargs="+", help="only these rows")
    parser.add_argument("--uncorrected", action="store_true", help="leave out the recipes' corrections")
    parser.add_argument(
        "--also", action="append", default=[], help="an option for each of our runs: --also=--model.X=Y"
    )
    parser.add_argument("--timed", action="store_true", help="also give each row's processor time, in forward passes")
    parser.add_argument("--output", type=Path, default=Path("runs/quality"), help="gets a folder for each model")


def runs_of(options: argparse.Namespace) -> Path:
    return Path(options.output, Path(options.model).name)


def folder_of(row: str, options: argparse.Namespace) -> Path:
    label = f"uncorrected {row}" if options.uncorrected else row
    label = " ".join([label, *(option.rpartition("--")[2] for option in options.also)])
    return runs_of(options) / label.replace(" ", "-").replace("/", "-")


def fit(arguments: list[str], options: argparse.Namespace, run: Path) -> None:
    more = [*options.also, *([ONE_SHOT] if options.uncorrected else [])]
    zssvd(["fit", *arguments, *more, *text_arguments(options), "--prompts=[]", f"--trainer.default_root_dir={run}"])


def print_rows(makers: Mapping[str, Callable[[Path], None]], options: argparse.Namespace) -> None:
    """Each maker fills the folder that it is given. What is scored is the most specific export there."""
    counts = [*options.scored, *options.scored[-1:] * len(options.texts)]
    texts = dict(zip(options.texts, counts, strict=False))
    scorer = cache(partial(Scorer, options.model, texts, options.seq_len, runs_of(options) / "dense-logits"))
    for number, name in enumerate(options.rows or makers):
        run = folder_of(name, options)
        if not (record := run / "score.json").exists():
            timing: dict[str, Any] = {}
            if not (run / "model").exists():
                shutil.rmtree(run, ignore_errors=True)
                start = time.process_time()
                makers[name](run)
                seconds = time.process_time() - start
                if options.timed:
                    timing["forward passes"] = round(seconds / forward_pass(options, time.process_time, timed=8), 2)
            export = next(run / name for name in ("model.gguf", "vllm", "mlx", "model") if (run / name).exists())
            record.write_text(json.dumps(scorer().score(export) | timing))
        row = json.loads(record.read_text())
        if not number:
            print(f"| row | {' | '.join(row)} |\n|{' --- |' * (len(row) + 1)}")
        print(f"| {name} | {' | '.join(map(str, row.values()))} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=SUITES)
    add_model_option(parser)
    add_options(parser)
    options = parser.parse_intermixed_args()
    makers = {
        name: partial(PEERS[name], options) if name in PEERS else partial(fit, arguments, options)
        for name, arguments in SUITES[options.suite].items()
    }
    with quiet_libraries():
        print_rows(makers, options)


if __name__ == "__main__":
    main()
