"""The memory limits of a container or a batch job, which the machine's free memory says nothing of."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_FILES = {  # by the controller's name in /proc, which version 2 leaves empty
    "": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def cgroup_headroom(root: Path = Path("/")) -> Iterator[int]:
    """What each limit on this process leaves. Cached files count as free, as the kernel drops them first."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            for controller in _FILES.keys() & controllers.split(","):
                (limit, usage, caches), inner = _FILES[controller], Path(group.lstrip("/"))
                for folder in (root / "sys/fs/cgroup" / controller / level for level in (inner, *inner.parents)):
                    with suppress(OSError, ValueError):  # no such level is mounted, or its limit is "max"
                        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                        cached = sum(int(counts.get(name, 0)) for name in caches)
                        yield max(1, int((folder / limit).read_text()) - int((folder / usage).read_text()) + cached)
