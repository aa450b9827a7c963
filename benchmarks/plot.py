"""Draws perplexity against size from the rows that `benchmarks.quality` has finished."""

import argparse
import json
from pathlib import Path

from zssvd_pl.report import charts

SERIES = {
    "ZS-SVD, one-shot": "one-shot-0.?",
    "ZS-SVD 5x": "5x-0.?",
    "remap": "remap-0.?",
    "hq": "hq-0.?",
    "best": "best-0.?",
    "best with hq": "best-hq-0.?",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", help="the name of the scored text, as the rows give it")
    parser.add_argument("--runs", type=Path, default=Path("runs/quality"))
    parser.add_argument("--output", type=Path, default=Path("docs/perplexity.svg"))
    options = parser.parse_args()
    series = {}
    for name, pattern in SERIES.items():
        if rows := [json.loads(file.read_text()) for file in sorted(options.runs.glob(f"{pattern}/score.json"))]:
            series[name] = [(round(row["retention"], 2), row[options.text]) for row in rows]
    options.output.write_text(charts.lines(series, "retention", f"perplexity on {options.text}", log=True) + "\n")


if __name__ == "__main__":
    main()
