"""A quick answer to "can this name be fetched?". The hub's own clients retry for minutes before they say no."""

import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import HfApi, constants
from huggingface_hub.errors import GatedRepoError, HfHubHTTPError

from zssvd_pl.errors import ZSSVDError, first_line, require

_PAUSES, _LONGEST_PAUSE = (1, 4, 10), 60  # seconds, while the hub is busy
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
    for pause in (*_PAUSES, None):
        try:
            HfApi().repo_info(name, repo_type=kind, timeout=10, token=options.get("token"))
            return
        except HfHubHTTPError as error:
            if pause is None or not _is_busy(error):
                raise ZSSVDError(
                    hub_problem(name, error)
                    or f"{name} is neither a local path nor a {kind} that the hub lets you read ({first_line(error)}); "
                    "check the name, or log in with `hf auth login`."
                ) from error
            asked = error.response.headers.get("Retry-After", "")
            time.sleep(min(int(asked), _LONGEST_PAUSE) if asked.isdigit() else pause)
        except Exception as error:  # which one depends on the hub client's HTTP library
            raise ZSSVDError(f"{name} is not a local path, and the hub cannot be reached; {fix}.") from error


def hub_problem(what: str, error: BaseException | None) -> str:
    """The cause and the fix, if the hub is busy or wants consent. Other libraries wrap its errors in their own."""
    while error is not None:
        if isinstance(error, GatedRepoError) or re.search(r"is a gated dataset|access a gated repo", str(error)):
            return (
                f"Access to {what} is gated: accept its terms on its page at {constants.ENDPOINT}, and then log in "
                "with `hf auth login` or set HF_TOKEN."
            )
        if isinstance(error, HfHubHTTPError) and _is_busy(error):
            return (
                f"The hub is busy or limits your requests (HTTP {error.response.status_code}), so {what} cannot be "
                "fetched now. Try again in some minutes; `hf auth login` raises the limit."
            )
        error = error.__cause__ or error.__context__
    return ""


def _is_busy(error: HfHubHTTPError) -> bool:
    return bool(error.response.status_code in (408, 429) or error.response.status_code >= 500)


def _cached_copy(name: str, kind: str, cache_dir: str | None) -> Path:
    """Where the library that reads this kind keeps what it has fetched."""
    if kind == "model":
        return Path(cache_dir or constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots").expanduser()
    from datasets import config, naming

    *owner, repository = name.split("/")
    return Path(config.HF_DATASETS_CACHE, "___".join([*owner, naming.camelcase_to_snakecase(repository)])).expanduser()
