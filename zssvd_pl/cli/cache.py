"""The command that works on the saved statistics. The function's signature is its command line."""

import time
from pathlib import Path

from zssvd_pl.errors import require
from zssvd_pl.runtime import eviction
from zssvd_pl.runtime.sizes import format_size, parse_size


def cache(clear: bool = False, limit: str | None = None, statistics_dir: str | None = None) -> None:
    """List the saved statistics, oldest first. Those of a running job are never deleted.

    Args:
        clear: Delete them.
        limit: Delete the oldest until the rest take no more than this, such as 50GB.
        statistics_dir: Where they are. null is ~/.cache/zssvd_pl/statistics.
    """
    require(not (clear and limit), "Give --clear or --limit, not both.")
    root = Path(statistics_dir or eviction.default_folder()).expanduser()
    if clear or limit:
        deleted = eviction.shrink(root, parse_size(limit, "--limit") if limit else 0)
        print(f"Deleted {len(deleted)}, which took {format_size(sum(entry.size for entry in deleted))}.")
    entries = eviction.entries(root)
    for entry in entries:
        used = "in use" if entry.running else time.strftime("%Y-%m-%d %H:%M", time.localtime(entry.used))
        print(f"{entry.folder.name}  {format_size(entry.size):>9}  {used:<16}  {entry.model}")
    print(f"{format_size(sum(entry.size for entry in entries))} in {root}")
