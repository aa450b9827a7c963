"""The README's first command: SmolLM2-135M, or another model, for llama.cpp."""

import argparse
from pathlib import Path

from benchmarks.models import add_model_option
from zssvd_pl.cli import main as zssvd
from zssvd_pl.errors import ZSSVDError
from zssvd_pl.runtime.hub import require_hub


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other option goes to `zssvd compress`.")
    add_model_option(parser)
    options, more = parser.parse_known_args()
    if not Path(options.model).expanduser().exists():
        try:
            require_hub(options.model, "model", "download it elsewhere, and give its folder: make demo MODEL=FOLDER")
        except ZSSVDError as error:
            raise SystemExit(f"error: {error}") from None
    command = ["compress", options.model, "--for", "llama.cpp", "--size", "Q4_K_M", *more]
    print("zssvd", *command, flush=True)
    zssvd(command)


if __name__ == "__main__":
    main()
