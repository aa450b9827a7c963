"""The README's first command: SmolLM2-135M, or another model, for llama.cpp."""

import argparse
import sys

from benchmarks.models import add_model_option
from zssvd_pl.cli import main as zssvd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other option goes to `zssvd compress`.")
    add_model_option(parser)
    options, more = parser.parse_known_args()
    command = ["compress", options.model, "--for", "llama.cpp", "--size", "Q4_K_M", *more]
    print("zssvd", *command, flush=True)
    try:
        zssvd(command)
    except SystemExit as ended:
        if ended.code == 1 and options.model == parser.get_default("model"):
            print("Without a hub, download the model elsewhere: make demo MODEL=FOLDER", file=sys.stderr)
        raise


if __name__ == "__main__":
    main()
