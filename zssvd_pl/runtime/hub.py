"""A quick answer to "can this name be fetched?". The hub's own clients retry for minutes before they say no."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi, constants
from huggingface_hub.errors import HfHubHTTPError

from zssvd_pl.errors import ZSSVDError, first_line, require

_FILE_ENDINGS = (".gguf", ".txt", ".md", ".json", ".jsonl", ".csv", ".tsv", ".parquet", ".gz")


def require_hub(name: str, kind: str, fix: str, options: Mapping[str, Any] | None = None) -> None:
    """Raise unless `name`, which is not on disk, is a `kind` ("model" or "dataset") on the hub or in its cache.

    `options` are those of `from_pretrained`, of which `token`, `cache_dir` and `local_files_only` count.
    """
    options = options or {}
    is_id = re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not name.lower().endswith(_FILE_ENDINGS)
    require(is_id, f"{name} does not exist; check the path.")
    if _cached_copy(name, kind, options.get("cache_dir")).is_dir():
        return
    require(not options.get("local_files_only"), f"{name} is not in the cache; unset local_files_only, or {fix}.")
    try:
        HfApi().repo_info(name, repo_type=kind, timeout=10, token=options.get("token"))
    except HfHubHTTPError as error:
        raise ZSSVDError(
            f"{name} is neither a local path nor a {kind} that the hub lets you read ({first_line(error)}); "
            "check the name, or log in with `hf auth login`."
        ) from error
    except Exception as error:  # which one depends on the hub client's HTTP library
        raise ZSSVDError(f"{name} is not a local path, and the hub cannot be reached; {fix}.") from error


def _cached_copy(name: str, kind: str, cache_dir: str | None) -> Path:
    """Where the library that reads this kind keeps what it has fetched."""
    if kind == "model":
        return Path(cache_dir or constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots").expanduser()
    from datasets import config, naming

    *owner, own = name.split("/")
    return Path(config.HF_DATASETS_CACHE, "___".join([*owner, naming.camelcase_to_snakecase(own)])).expanduser()
