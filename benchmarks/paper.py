"""The paper's main table for any model: every low-rank and pruning method, from shared statistics."""

import argparse
import json
from functools import partial

from benchmarks import quality
from benchmarks.models import add_model_option
from zssvd_pl.report.table import table
from zssvd_pl.runtime.quiet import quiet_libraries

METHODS = {
    "SVD": ["baselines/svd"],
    "FWSVD": ["baselines/fwsvd"],
    "ASVD": ["baselines/asvd-search"],
    "SVD-LLM": ["baselines/svd-llm"],
    "SVD-LLM with its update": ["baselines/svd-llm-update"],
    "Dip-SVD": ["baselines/dip-svd"],
    "Dobi-SVD": ["baselines/dobi-svd"],
    "Wanda-sp": ["baselines/wanda-sp"],
    "FLAP": ["baselines/flap"],
    "LLM-Pruner": ["baselines/llm-pruner"],
    "Bonsai": ["baselines/bonsai"],
    "SliceGPT": ["baselines/slicegpt"],
    "ZS-SVD": [],
    "ZS-SVD 5x": [],
    "Dobi-SVD remapped": ["baselines/dobi-svd", "remap"],
    "ZS-SVD remapped": ["remap"],
}
QUICK = {
    "baselines/asvd-search": [
        "--model.selection.windows=1",
        "--model.selection.sizes=5",
        "--model.selection.length=128",
    ],
    "baselines/bonsai": ["--model.selection.windows=1", "--model.selection.submodels=16"],
    "baselines/dobi-svd": ["--model.selection.steps=16", "--model.pipeline.windows=16"],
}


def arguments_of(method: str, retention: float, quick: bool) -> list[str]:
    arguments = [f"--config={recipe}" for recipe in METHODS[method]]
    arguments += [option for recipe in METHODS[method] for option in QUICK.get(recipe, ()) if quick]
    return quality.at(retention, *arguments, f"--trainer.max_epochs={5 if method.endswith('5x') else 0}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_option(parser)
    quality.add_options(parser)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--retentions", nargs="+", type=float, default=[0.8, 0.6, 0.4])
    parser.add_argument(
        "--quick", action="store_true", help="shorten ASVD's and Bonsai's searches and Dobi-SVD's training"
    )
    options = parser.parse_intermixed_args()
    if not options.texts or options.rows:
        parser.error("give a text to score, and choose rows by --methods and --retentions")

    def row(method: str, retention: float) -> str:
        return f"{method} {retention}{' quick' if options.quick and QUICK.keys() & METHODS[method] else ''}"

    scored = [
        f"--data.evaluation={json.dumps([str(options.texts[0])])}",
        f"--data.evaluation_windows={options.scored[0]}",
    ]
    makers = {
        row(method, retention): partial(quality.fit, arguments_of(method, retention, options.quick) + scored, options)
        for method in options.methods
        for retention in options.retentions
    }
    with quiet_libraries():
        quality.print_rows(makers, options)
    print("", table([quality.folder_of(name, options) for name in makers], names=list(makers)), sep="\n")


if __name__ == "__main__":
    main()
