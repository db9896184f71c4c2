"""What a device offers: whether it is there, its widest dtype, its memory and its threads."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path

import psutil
import torch

from torchtpa.errors import InputError

CPU = torch.device("cpu")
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


def precise_dtype(device: torch.device) -> torch.dtype:
    """float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def require_device(name: str) -> None:
    device = torch.device(name)
    backend = getattr(torch, device.type)
    if not backend.is_available():
        raise InputError(
            f"--device {name}: {device.type.upper()} is not available here. Use --device cpu."
        )
    if (device.index or 0) >= backend.device_count():
        raise InputError(
            f"--device {name}: the last one here is {device.type}:{backend.device_count() - 1}."
        )


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Small operations are slower on several threads, and their last bits can differ."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
