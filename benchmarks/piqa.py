"""PIQA accuracy from local files, through lm-evaluation-harness. Further options go to `zssvd evaluate`."""

import argparse
import json
import tempfile
from pathlib import Path

from zssvd_pl.cli import main as zssvd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("items", type=Path, help="PIQA's valid.jsonl")
    parser.add_argument("labels", type=Path, help="PIQA's valid-labels.lst")
    options, others = parser.parse_known_args()
    pairs = zip(options.items.read_text(encoding="utf-8").splitlines(), options.labels.read_text().split(), strict=True)
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "piqa.jsonl")
        data.write_text("\n".join(json.dumps(json.loads(item) | {"label": int(label)}) for item, label in pairs))
        task = {  # the prompt of the harness's own piqa task
            "task": "local_piqa",
            "dataset_path": "json",
            "dataset_kwargs": {"data_files": {"validation": str(data)}, "cache_dir": folder},
            "validation_split": "validation",
            "output_type": "multiple_choice",
            "doc_to_text": "Question: {{goal}}\nAnswer:",
            "doc_to_choice": "{{[sol1, sol2]}}",
            "doc_to_target": "label",
            "metric_list": [{"metric": "acc"}],
        }
        Path(folder, "piqa.yaml").write_text(json.dumps(task))
        zssvd(["evaluate", "--tasks=[local_piqa]", f"--task_dir={folder}", *others])


if __name__ == "__main__":
    main()
