"""The hub's errors, in words that say what to do."""

import re

from huggingface_hub import constants, errors

from zssvd_pl.errors import require

_FILE_ENDINGS = (".gguf", ".txt", ".md", ".json", ".jsonl", ".csv", ".tsv", ".parquet", ".gz")


def require_hub_id(name: str) -> None:
    """For a name that is not on disk. A misspelt path is never sent to the hub."""
    is_id = re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) and not name.lower().endswith(_FILE_ENDINGS)
    require(is_id, f"{name} does not exist; check the path.")


def hub_problem(what: str, error: BaseException | None) -> str:
    """The cause and the fix, if it lies with the hub. Other libraries wrap its errors in their own."""
    if error is None:
        return ""
    if isinstance(error, errors.GatedRepoError):
        return (
            f"Access to {what} is gated: accept its terms on its page at {constants.ENDPOINT}, and then log in "
            "with `hf auth login` or set HF_TOKEN."
        )
    if isinstance(error, errors.RepositoryNotFoundError):
        return f"Neither the disk nor the hub has {what}; check the name, or log in with `hf auth login`."
    if isinstance(error, errors.HfHubHTTPError) and error.response.status_code in (408, 429, *range(500, 600)):
        return (
            f"The hub is busy or limits your requests (HTTP {error.response.status_code}), so {what} cannot be "
            "fetched now. Try again in some minutes; `hf auth login` raises the limit."
        )
    deeper = hub_problem(what, error.__cause__ or error.__context__)
    if deeper or not isinstance(error, errors.LocalEntryNotFoundError | ConnectionError):
        return deeper
    return f"The hub cannot be reached, and {what} is neither a local path nor in the cache; give a local one."
