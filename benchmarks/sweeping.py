"""The time of `zssvd sweep` over that of its first size, which calibrates. Further options go to the sweep."""

import argparse
import json
import tempfile
from pathlib import Path

from benchmarks.measuring import add_text_options, text_arguments, working_seconds
from benchmarks.models import add_model_option
from zssvd_pl.cli import main as zssvd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_model_option(parser)
    add_text_options(parser)
    options, others = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        settings = [*text_arguments(options), "--model.save_statistics=false", f"--trainer.default_root_dir={folder}"]
        zssvd(["sweep", "--config=best", *settings, *others])
        records = sorted(Path(folder).glob("sizes/*/results.json"), key=lambda file: file.stat().st_mtime)
        seconds = [working_seconds(json.loads(record.read_text())) for record in records]
    print(json.dumps({"seconds": [round(one) for one in seconds], "all over the first": sum(seconds) / seconds[0]}))


if __name__ == "__main__":
    main()
