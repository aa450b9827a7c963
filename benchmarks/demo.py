"""Compress SmolLM2-135M, or another model, on Python's own documentation, in a few minutes on two cores."""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from pydoc_data.topics import topics

from benchmarks.models import add_model_option
from zssvd_pl.cli import main as zssvd
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.runtime.hub import require_hub

PROMPT = "A Python function is"


def split_text() -> tuple[str, str]:
    """Every fifth run of paragraphs is for evaluation. Topics repeat each other, so each paragraph is used once."""
    paragraphs = list(dict.fromkeys(part for topic in topics.values() for part in topic.split("\n\n")))
    calibration, evaluation = (
        "\n\n".join(part for i, part in enumerate(paragraphs) if (i // 40 % 5 == 0) == held) for held in (False, True)
    )
    return calibration, evaluation


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_option(parser)
    dense = parser.parse_args().model
    if not Path(dense).expanduser().exists():
        try:
            require_hub(dense, "model", "download it elsewhere, and give its folder: make demo MODEL=FOLDER")
        except ZSSVDError as error:
            raise SystemExit(f"error: {error}") from None
    run = Path("runs", time.strftime("demo-%Y%m%d-%H%M%S"))
    run.mkdir(parents=True)
    for name, text in zip(("calibration", "evaluation"), split_text(), strict=True):
        (run / f"{name}.txt").write_text(text, encoding="utf-8")
    options = {
        "config": "mixed",
        "model.name_or_path": dense,
        "model.bits_per_weight": 4.25,
        "model.storage.annealing": 0,  # it would take two cores several minutes
        "model.save_statistics": "false",
        "data.calibration": run / "calibration.txt",
        "data.evaluation": f"[{run / 'evaluation.txt'}]",
        "data.seq_len": 128,
        "data.calibration_windows": 20,
        "data.generated_share": 0,  # generating would take two cores another minute or more
        "data.evaluation_windows": 4,
        "data.batch_size": 4,
        "trainer.max_epochs": 1,
        "trainer.default_root_dir": run,
    }
    print("zssvd fit", *(f"--{name} {value}" for name, value in options.items()), flush=True)
    zssvd(["fit", *(f"--{name}={value}" for name, value in options.items())])
    print("\nA sample, from a fresh process:", flush=True)
    sample = ["generate", f"--model={run / 'model'}", f"--prompt={PROMPT}", "--max_new_tokens=40"]
    subprocess.run([sys.executable, "-m", "zssvd_pl", *sample], check=True)
    print(f"\nReport: {run / 'report.html'}\nLoad:   zssvd_pl.load({str(run / 'model')!r})")


if __name__ == "__main__":
    main()
