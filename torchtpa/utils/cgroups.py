"""The limits that a container, Slurm or systemd has put on this process, under cgroup v1 or v2."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

ROOT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cpu_quota() -> float:
    """Return the cgroup's CPU quota in cores, or infinity."""
    cores = math.inf
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            # Both "max" and -1 mean that there is no limit.
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                cores = min(cores, quota / period if quota > 0 else math.inf)
    return cores


def memory_limit() -> float:
    """Return the cgroup's memory limit in bytes, or infinity."""
    limit = math.inf
    for folder in _folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, int((folder / name).read_text()))
    return limit


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of each one above it, since all their limits
    hold.
    """
    lines = ["0::/", f"0:{controller}:/"]
    with contextlib.suppress(OSError):
        lines += MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            for mount in {controllers, controllers and controller}:
                yield from (ROOT / mount / level for level in (group, *group.parents))


def allowed_cores() -> int:
    """Count the usable cores by the affinity mask and a container's quota, as `os.cpu_count` does
    not.
    """
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return math.ceil(min(cores, cpu_quota()))
