"""A quick answer to "can this name be fetched?". The hub's own clients retry for minutes before they say no."""

import re
from pathlib import Path

from huggingface_hub import HfApi, constants
from huggingface_hub.errors import HfHubHTTPError

from zssvd_pl.errors import ZSSVDError, first_line, require

_FILE_ENDINGS = (".gguf", ".txt", ".md", ".json", ".jsonl", ".csv", ".tsv", ".parquet", ".gz")


def require_hub(name: str, kind: str, fix: str) -> None:
    """Raise unless `name`, which is not on disk, is a `kind` ("model" or "dataset") on the hub or in its cache."""
    is_id = re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not name.lower().endswith(_FILE_ENDINGS)
    require(is_id, f"{name} does not exist; check the path.")
    if kind == "model" and Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots").is_dir():
        return
    try:
        HfApi().repo_info(name, repo_type=kind, timeout=10)
    except HfHubHTTPError as error:
        raise ZSSVDError(
            f"{name} is neither a local path nor a {kind} that the hub lets you read ({first_line(error)}); "
            "check the name, or log in with `hf auth login`."
        ) from error
    except Exception as error:  # which one depends on the hub client's HTTP library
        raise ZSSVDError(f"{name} is not a local path, and the hub cannot be reached; {fix}.") from error
