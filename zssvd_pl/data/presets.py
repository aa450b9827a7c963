"""The standard corpora, and reading any dataset from the hub."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from zssvd_pl.data.splits import choose_split
from zssvd_pl.errors import ZSSVDError, first_line
from zssvd_pl.runtime.hub import hub_problem


@dataclass(frozen=True)
class Preset:
    """A standard corpus: the arguments of `load_dataset` for each role, and how many rows are evaluated."""

    path: str
    column: str
    calibration: dict[str, Any]
    evaluation: dict[str, Any]
    evaluation_rows: int | None = None


PRESETS = {
    "wikitext2": Preset(
        "Salesforce/wikitext",
        "text",
        {"name": "wikitext-2-raw-v1", "split": "train"},
        {"name": "wikitext-2-raw-v1", "split": "test"},
    ),
    "ptb": Preset(  # the main branch holds only a loading script
        "ptb-text-only/ptb_text_only",
        "sentence",
        {"revision": "refs/convert/parquet", "split": "train"},
        {"revision": "refs/convert/parquet", "split": "test"},
    ),
    "c4": Preset(
        "allenai/c4",
        "text",
        {"data_files": {"train": "en/c4-train.00000-of-01024.json.gz"}, "split": "train", "streaming": True},
        {
            "data_files": {"validation": "en/c4-validation.00000-of-00008.json.gz"},
            "split": "validation",
            "streaming": True,
        },
        evaluation_rows=2000,
    ),
}


def hub_rows(path: str, arguments: dict[str, Any], role: str) -> tuple[Iterator[Any], str]:
    """The rows, and the name of their split."""
    import datasets

    def refusal(error: Exception) -> ZSSVDError:  # datasets has no common base class for its errors
        fix = "Set ::config=NAME or ::split=NAME after its name, or give a local file."
        return ZSSVDError(
            hub_problem(f"the dataset {path}", error) or f"Cannot load the dataset {path}: {first_line(error)}. {fix}"
        )

    def rows(dataset: Any) -> Iterator[Any]:
        try:
            yield from dataset
        except Exception as error:
            raise refusal(error) from error

    try:
        dataset = datasets.load_dataset(path, **arguments)
    except Exception as error:
        raise refusal(error) from error
    if not isinstance(dataset, dict):
        return rows(dataset), arguments["split"]
    split = choose_split(dataset, None, role, path)
    return rows(dataset[split]), split
