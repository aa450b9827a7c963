"""Draws KL against bits from the rows that `benchmarks.quality` has finished."""

import argparse
import json
from pathlib import Path

from benchmarks.models import SMOLLM2
from zssvd_pl.report import charts

SERIES = {
    "trellis": "*trellis-?.*[0-9]",
    "mixed": "*mixed-?.*[0-9]",
    "vllm": "*vllm-[0-9]*",
    "int4": "int4",
    "llm-compressor GPTQ": "llm-compressor-GPTQ",
    "llm-compressor AWQ": "llm-compressor-AWQ",
    "best": "best-0.?",
    "pruned": "pruned-0.?",
    "zssvd, one-shot": "one-shot-0.?",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", help="the name of the scored text, as the rows give it")
    parser.add_argument("--runs", type=Path, default=Path("runs/quality", Path(SMOLLM2).name))
    parser.add_argument("--output", type=Path, default=Path("docs/kl.svg"))
    options = parser.parse_args()
    series = {}
    for name, pattern in SERIES.items():
        if rows := [json.loads(file.read_text()) for file in options.runs.glob(f"{pattern}/score.json")]:
            series[name] = sorted((row["bits"], row[f"kl-{options.text}"]) for row in rows)
    chart = charts.lines(series, "bits for each weight", "KL from the dense model, nats", log=True, width=6)
    options.output.write_text(chart)
    print(f"{options.output}: {', '.join(series)}")


if __name__ == "__main__":
    main()
