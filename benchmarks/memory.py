"""Peak anonymous memory on a random model of 1B parameters with a 2 GB limit, beside what `zssvd plan` says."""

import argparse
import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path
from pydoc_data.topics import topics

from benchmarks.measuring import measured_fit
from benchmarks.models import add_model_option
from benchmarks.random_model import random_llama
from zssvd_pl.cli import main as zssvd
from zssvd_pl.model.folder import load_tokenizer
from zssvd_pl.runtime.quiet import quiet_libraries


def planned_memory(arguments: list[str]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        zssvd(["plan", *arguments, "--trainer.accelerator=cpu"])
    return str(re.findall(r"peak memory per device +(\S+ \S+)", printed.getvalue())[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, default=84, help="at width 1024, 84 give 1.0B parameters")
    parser.add_argument("--seq_len", type=int, default=128)
    parser.add_argument("--windows", type=int, nargs="+", default=[2, 20], help="one run for each")
    parser.add_argument("--iterations", type=int, nargs="+", default=[1, 0], help="for each of those runs")
    parser.add_argument("--width", type=int, default=1024)
    add_model_option(parser)  # for its tokenizer
    options = parser.parse_args()
    with quiet_libraries(), tempfile.TemporaryDirectory() as scratch:
        folder, tokenizer = Path(scratch), load_tokenizer(options.model)
        random_llama(options.width, options.blocks, len(tokenizer)).save_pretrained(folder / "dense")
        tokenizer.save_pretrained(folder / "dense")
        (folder / "text.txt").write_text("\n".join(topics.values()), encoding="utf-8")
        print("| windows | iterations | model | planned | peak anonymous | calibration |\n" + "| --- " * 6 + "|")
        for windows, iterations in zip(options.windows, options.iterations, strict=True):
            arguments = [f"--model.name_or_path={folder}/dense", f"--model.statistics_dir={folder}/run/statistics"]
            arguments += ["--model.retention=0.6", "--model.memory_limit=2GB", f"--trainer.max_epochs={iterations}"]
            arguments += [f"--data.calibration={folder}/text.txt", f"--data.calibration_windows={windows}"]
            arguments += [f"--data.seq_len={options.seq_len}", "--data.held_back_windows=1", "--prompts=[]"]
            arguments += [f"--model.{choice}.tokens={2 * options.seq_len}" for choice in ("selection", "correction")]
            results, _, anonymous = measured_fit(folder / "run", *arguments)
            print(
                f"| {windows} | {iterations} | {results['sizes']['dense_model_bytes'] / 1e9:.2f} GB "
                f"| {planned_memory(arguments)} | {anonymous / 1e9:.2f} GB | "
                f"{results['seconds']['calibration']:.0f} s |",
                flush=True,
            )
            shutil.rmtree(folder / "run")


if __name__ == "__main__":
    main()
