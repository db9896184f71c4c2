"""Refuse sizes that cannot fit, before anything is allocated."""

import contextlib
import functools
from pathlib import Path

import psutil
import torch

from torchtpa.errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def total_memory(device: torch.device) -> int:
    """The bytes that `device` has in all. Free memory would make refusals depend on the moment."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    total = psutil.virtual_memory().total
    for path in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    return total


def require_memory(needed: int, device: torch.device, what: str, remedy: str) -> None:
    total = total_memory(device)
    if needed > total:
        raise InputError(
            f"{what} needs about {needed // 10**8 / 10:,.1f} GB of memory, "
            f"and {device} has {total / 1e9:,.1f} GB. {remedy}"
        )
