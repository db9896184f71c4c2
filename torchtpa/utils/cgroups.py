"""The memory limit that a container, Slurm or systemd has put on this process."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def memory_limit() -> float:
    """Return the cgroup's memory limit in bytes, or infinity."""
    limit = math.inf
    for folder in _folders():
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, int((folder / name).read_text()))
    return limit


def _folders() -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of those above it, in version 1 or 2."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controller, path = line.split(":", 2)
        if controller in ("", "memory"):
            group = Path(path.lstrip("/"))
            yield from (ROOT / controller / level for level in (group, *group.parents))
