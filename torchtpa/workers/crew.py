"""Decide how many workers there are and where they run, and start them."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchtpa import cgroups
from torchtpa.devices import CPU, require_memory, total_memory
from torchtpa.rollouts.interface import Rollouts
from torchtpa.workers import shipping
from torchtpa.workers.cluster import Cluster, RayWorker
from torchtpa.workers.pool import Pool
from torchtpa.workers.process import ProcessWorker

WORKER_BYTES = 250 * 10**6  # an interpreter with torch loaded
Recipe = Callable[[torch.device], Rollouts]  # it is pickled, and called in each worker


@dataclass
class Crew:
    """What was asked for. `hire` settles `workers` and `lazy`."""

    workers: int | str | None
    ray: str | None
    timeout: float | None
    useful: int  # episodes in a generation: any more workers would idle
    lazy: bool = False  # whether local workers start only once they would pay

    def hire(
        self,
        recipe: Recipe,
        check: Callable[[], None],
        device: torch.device,
        longest: int,
        stack: contextlib.ExitStack,
    ) -> Rollouts:
        """Each worker calls `check` first. `longest` is the time limit of an episode."""
        parcel = functools.cache(lambda: shipping.pack(functools.partial(_checked, recipe, check)))
        rollouts: Rollouts
        if self.ray is not None:
            parcel()
            cluster = stack.enter_context(contextlib.closing(Cluster(self.ray)))
            given = self.workers if isinstance(self.workers, int) else None
            self.workers = given or "auto"  # so that a resumed run counts again

            def wanted() -> int:
                return given or min(cluster.cores(), self.useful)

            rollouts = Pool(lambda: RayWorker(cluster, parcel()), wanted, longest, self.timeout)
        elif (count := self._local_count(device)) == 1:
            rollouts = recipe(device)
        else:
            require_memory(count * WORKER_BYTES, CPU, f"{count} workers", "Use fewer.")
            if not self.lazy:
                parcel()  # so that what cannot be sent is refused before the run folder is made
            stand_in = recipe(CPU) if self.lazy else None
            rollouts = Pool(
                lambda: ProcessWorker(parcel()), lambda: count, longest, self.timeout, stand_in
            )
        stack.callback(rollouts.close)
        return rollouts

    def threads(self) -> int:
        """For a back end that works in this process alone. They cost nothing to start."""
        if self.workers == "auto":
            self.workers, self.lazy = min(allowed_cores(), self.useful), True
        self.workers = int(self.workers or 1)
        return self.workers

    def _local_count(self, device: torch.device) -> int:
        if self.workers == "auto":
            room = max(1, total_memory(CPU) // (4 * WORKER_BYTES))
            self.workers = min(allowed_cores(), self.useful, room) if device == CPU else 1
            self.lazy = True
        self.workers = int(self.workers or 1)
        return self.workers


def _checked(recipe: Recipe, check: Callable[[], None]) -> Rollouts:
    check()
    return recipe(CPU)


def allowed_cores() -> int:
    """By the affinity mask and a container's quota, which `os.cpu_count` ignores."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return math.ceil(min(cores, cgroups.cpu_quota()))
