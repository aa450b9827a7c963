"""GGUF files by the recipe gguf, beside llama-quantize's with an importance matrix, at the sizes of its recipes."""

import argparse
import json
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import median

from gguf import GGUFReader

from benchmarks import quality
from benchmarks.models import GPT2, add_model_option
from zssvd_pl.compression.state.weights import Snapshot
from zssvd_pl.data.datamodule import Reader, TextDataModule
from zssvd_pl.export.base import Compressed
from zssvd_pl.export.gguf.exporter import GGUFFile
from zssvd_pl.model.source.dense import SourceModel
from zssvd_pl.runtime.files import atomic
from zssvd_pl.runtime.progress import Progress
from zssvd_pl.runtime.quiet import quiet_libraries

RECIPES = ("Q4_K_M", "Q3_K_M", "Q2_K", "IQ3_XXS", "IQ2_M")
BLOCKS_ALONE = {"IQ4_XS": 4.25, "Q2_K": 3.17}  # their bits in GPT-2's blocks


class Peer:
    """llama.cpp's programs. They start from the dense model as a GGUF file, and see the same given windows as we do."""

    def __init__(self, options: argparse.Namespace) -> None:
        self._options, self._folder = options, quality.runs_of(options) / "llama.cpp"

    def call(self, program: str, *arguments: object) -> str:
        command = [str(self._options.programs / program), *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
        return done.stdout + done.stderr if program == "llama-perplexity" else done.stdout

    @property
    def context(self) -> list[object]:
        return ["-c", self._options.seq_len, "-b", self._options.seq_len, "-t", self._options.threads]

    def dense(self) -> Path:
        if not (file := self._folder / "dense.gguf").exists():
            exporter = GGUFFile(source := SourceModel(self._options.model))
            assert source.model  # a template is matched with the weights
            exporter.check([])
            exporter.write(Compressed(Snapshot({}, {}), {}, 0), file)
        return file

    def importance(self) -> Path:
        options, dense, text = self._options, self.dense(), self._folder / "calibration.txt"
        if not (file := self._folder / "imatrix.gguf").exists():
            source = SourceModel(options.model)
            data = TextDataModule(options.calibration, seq_len=options.seq_len, calibration_windows=options.windows)
            windows = data.read(Reader.of(source.skeleton, source.tokenizer), Progress(), calibrating=True).calibration
            text.write_text("".join(source.tokenizer.batch_decode(windows)), encoding="utf-8")
            with atomic(file) as unfinished:
                self.call("llama-imatrix", "-m", dense, "-f", text, "-o", unfinished, "--no-ppl", *self.context)
        return file

    def quantized(self, recipe: str, alone: bool = False) -> Path:
        if not (file := self._folder / f"{recipe}{'-blocks' if alone else ''}.gguf").exists():
            kept = ["--token-embedding-type", "f32", "--output-tensor-type", "f32"] if alone else []
            given = ["--imatrix", self.importance(), *kept, self.dense()]
            with atomic(file) as unfinished:
                self.call("llama-quantize", *given, unfinished, recipe, self._options.threads)
        return file

    def row(self, recipe: str, alone: bool, run: Path) -> None:
        (run / "model").mkdir(parents=True)
        (run / "model.gguf").hardlink_to(self.quantized(recipe, alone))

    def check(self, ours: Path, theirs: Path) -> dict[str, object]:
        """KL by llama-perplexity, which scores the later half of each window, and speeds by llama-bench."""
        options, logits = self._options, self._folder / "dense.kld"
        text = ["-f", options.texts[0], "--chunks", options.scored[0], *self.context, "--kl-divergence-base"]
        if not logits.exists():
            with atomic(logits) as unfinished:
                self.call("llama-perplexity", "-m", self.dense(), *text, unfinished)
        printed = [
            self.call("llama-perplexity", "-m", file, *text, logits, "--kl-divergence") for file in (ours, theirs)
        ]
        found: dict[str, object] = {"MB, ours and theirs": [file.stat().st_size / 1e6 for file in (ours, theirs)]}
        for name, line in {"KL": r"Mean +KLD: +(\S+ ± +\S+)", "99th percentile": r"99\.0% +KLD: +(\S+)"}.items():
            found[name] = [re.findall(line, output)[0] for output in printed]
        turn = ["-m", ours, "-m", theirs, "-p", options.seq_len, "-n", 64, "-r", 2, "-t", options.threads, "-o", "json"]
        rounds = [[test["avg_ts"] for test in json.loads(self.call("llama-bench", *turn))] for _ in range(3)]
        for place, phase in enumerate(("prefill", "decode")):
            found[f"{phase}, ours over theirs"] = round(
                median(timing[place] / timing[2 + place] for timing in rounds), 2
            )
        return found


def fit_as_large(peer: Peer, recipe: str, options: argparse.Namespace, run: Path) -> None:
    """No larger than theirs, in its tensors or as a whole."""
    tensors = sum(int(tensor.n_bytes) for tensor in GGUFReader(peer.quantized(recipe)).tensors)
    header = GGUFReader(peer.dense()).data_offset
    quality.fit(["--config=gguf", f"--model.target_bytes={tensors + header}"], options, run)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, help="the folder with llama-quantize, -imatrix, -perplexity and -bench")
    add_model_option(parser, GPT2)
    quality.add_options(parser)
    parser.add_argument("--threads", type=int, default=2, help="for llama.cpp")
    parser.add_argument("--check", metavar="RECIPE", help="only the two files of one size, and llama.cpp scores them")
    options = parser.parse_intermixed_args()
    if not (options.programs / "llama-quantize").exists():
        sys.exit(f"{options.programs} has no llama-quantize; build llama.cpp, and give its folder build/bin.")
    peer, makers = Peer(options), {}
    for recipe in RECIPES:
        makers[f"llama-quantize {recipe}"] = partial(peer.row, recipe, False)
        makers[f"gguf as {recipe}"] = partial(fit_as_large, peer, recipe, options)
    makers["gguf 95MB"] = partial(quality.fit, ["--config=gguf", "--model.target_bytes=95MB"], options)
    for recipe, bits in BLOCKS_ALONE.items():
        makers[f"llama-quantize {recipe} blocks"] = partial(peer.row, recipe, True)
        makers[f"gguf {bits} blocks"] = partial(
            quality.fit, ["--config=gguf", f"--model.bits_per_weight={bits}"], options
        )
    with quiet_libraries():
        if options.check:
            ours = quality.folder_of(f"gguf as {options.check}", options) / "model.gguf"
            if not ours.exists():
                fit_as_large(peer, options.check, options, ours.parent)
            print(peer.check(ours, peer.quantized(options.check)))
        else:
            quality.print_rows(makers, options)


if __name__ == "__main__":
    main()
