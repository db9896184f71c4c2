"""Decide how many workers there are and where they run, and start them."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchtpa.cgroups import allowed_cores
from torchtpa.devices import CPU, require_memory, total_memory
from torchtpa.processes import shipping
from torchtpa.processes.process import ProcessWorker
from torchtpa.rollouts.interface import Rollouts
from torchtpa.rollouts.recipe import Recipe
from torchtpa.workers.cluster import Cluster, RayWorker
from torchtpa.workers.pool import WorkerPool

WORKER_BYTES = 250 * 10**6  # an interpreter with torch loaded
Make = Callable[[Recipe, torch.device], Rollouts]  # it is pickled, and called in each worker


@dataclass
class Spawner:
    """A factory of worker pools. `spawn` resolves `workers` and `lazy` from what was asked for."""

    workers: int | str | None
    ray: str | None
    timeout: float | None
    useful: int  # episodes in a generation: any more workers would idle
    lazy: bool = False  # whether local workers start only once they are worth it

    def spawn(
        self, recipe: Recipe, make: Make, device: torch.device, stack: contextlib.ExitStack
    ) -> Rollouts:
        bundle = functools.cache(lambda: shipping.pack(functools.partial(_in_worker, recipe, make)))
        longest = recipe.limit
        rollouts: Rollouts
        if self.ray is not None:
            bundle()
            cluster = stack.enter_context(contextlib.closing(Cluster(self.ray)))
            given = self.workers if isinstance(self.workers, int) else None
            self.workers = given or "auto"  # so that a resumed run counts again

            def wanted() -> int:
                return given or min(cluster.cores(), self.useful)

            rollouts = WorkerPool(
                lambda: RayWorker(cluster, bundle()), wanted, longest, self.timeout
            )
        elif (count := self._local_count(device)) == 1:
            rollouts = make(recipe, device)
        else:
            require_memory(count * WORKER_BYTES, CPU, f"{count} workers", "Use fewer.")
            if not self.lazy:
                bundle()  # so that what cannot be sent is refused before the run folder is made
            in_process = make(recipe, CPU) if self.lazy else None
            rollouts = WorkerPool(
                lambda: ProcessWorker(bundle()), lambda: count, longest, self.timeout, in_process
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


def _in_worker(recipe: Recipe, make: Make) -> Rollouts:
    recipe.require_same_task()
    return make(recipe, CPU)
