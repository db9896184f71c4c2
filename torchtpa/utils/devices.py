"""What a device offers: whether it is there, its widest dtype, its memory and its threads."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from torchtpa.utils.errors import InputError, TooLarge

CPU = torch.device("cpu")
CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@functools.cache
def total_memory(device: torch.device) -> int:
    """Return the bytes that `device` has in all.

    Free memory would make refusals depend on the moment.
    """
    if device.type in ("cuda", "xpu"):
        return getattr(torch, device.type).get_device_properties(device).total_memory
    if device.type == "mps":
        return torch.mps.recommended_max_memory()
    return int(min(psutil.virtual_memory().total, memory_limit()))


def require_memory(needed: int, device: torch.device, what: str, remedy: str) -> None:
    total = total_memory(device)
    if needed > total:
        raise TooLarge(
            f"{what} needs about {needed // 10**8 / 10:,.1f} GB of memory, "
            f"and {device} has {total / 1e9:,.1f} GB. {remedy}"
        )


def precise_dtype(device: torch.device) -> torch.dtype:
    """Return float64 if the device has it, and else float32."""
    if device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64:
        return torch.float32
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
    """Run on one thread. On several, small operations are slower and their last bits may differ."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def alongside(job: Callable[[], None], has_free_core: bool) -> Iterator[None]:
    """Run a job on another thread during the block, or else before it. Both end together."""
    if not has_free_core:
        job()
        yield
        return
    with ThreadPoolExecutor(1) as helper:
        running = helper.submit(torch.inference_mode(torch.is_inference_mode_enabled())(job))
        yield
        running.result()


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Turn autocast off.

    A caller's autocast is meant for their own network, and not for our sums.
    """
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def large_empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> torch.Tensor:
    """Allocate as `torch.empty` does, but on the CPU ask Linux for huge pages through NumPy.

    Without them, the first write to a large tensor takes several times as long as the arithmetic.
    """
    size = math.prod(shape) * dtype.itemsize
    if device.type != "cpu" or size < 1 << 22:
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(size, np.uint8)).view(dtype).view(shape)


def memory_limit() -> float:
    """Return the bytes to which a container, Slurm or systemd limits this process, or infinity."""
    limit = math.inf
    for folder in _cgroup_folders():
        for name in ("memory.max", "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, int((folder / name).read_text()))
    return limit


def _cgroup_folders() -> Iterator[Path]:
    """Yield the folders of this process's cgroup and of those above it, in version 1 or 2."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controller, path = line.split(":", 2)
        if controller in ("", "memory"):
            group = Path(path.lstrip("/"))
            yield from (CGROUPS / controller / level for level in (group, *group.parents))
