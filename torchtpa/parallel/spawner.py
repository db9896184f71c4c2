"""Decide how many workers there are and where they run, and start them."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch

from torchtpa.parallel import shipping
from torchtpa.parallel.cluster import Cluster, RayWorker
from torchtpa.parallel.pool import WorkerPool
from torchtpa.parallel.process import ProcessWorker
from torchtpa.rollouts.interface import (
    Outcome,
    Request,
    Rollouts,
    Transitions,
    play,
)
from torchtpa.rollouts.recipe import Recipe
from torchtpa.utils.cgroups import allowed_cores
from torchtpa.utils.devices import CPU, require_memory, total_memory
from torchtpa.utils.errors import InputError, warn

# An interpreter takes about this much memory once it has loaded torch.
WORKER_BYTES = 250 * 10**6
# A function of this type is pickled, and called in each worker.
Make = Callable[[Recipe, torch.device], Rollouts]


@dataclass
class Spawner:
    """A factory of worker pools. `spawn` resolves `workers` and `lazy` from what was asked for."""

    workers: int | str | None
    ray: str | None
    timeout: float | None
    useful: int  # the episodes of a generation, since more workers than that would idle
    lazy: bool = False  # whether local workers start only once they are worth it

    def spawn(
        self, recipe: Recipe, make: Make, device: torch.device, stack: contextlib.ExitStack
    ) -> Rollouts:
        bundle = functools.cache(lambda: shipping.pack(functools.partial(_InWorker, recipe, make)))
        longest = recipe.info.limit
        rollouts: Rollouts
        if self.ray is not None:
            bundle()
            cluster = stack.enter_context(contextlib.closing(Cluster(self.ray)))
            given = self.workers if isinstance(self.workers, int) else None
            self.workers = given or "auto"  # A resumed run then counts the cores again.

            def wanted() -> int:
                return given or min(cluster.cores(), self.useful)

            rollouts = WorkerPool(
                lambda: RayWorker(cluster, bundle()),
                wanted,
                longest,
                self.timeout,
                None,
                recipe.copies,
            )
        elif (count := self._local_count(device)) == 1:
            rollouts = make(recipe, device)
        else:
            require_memory(count * WORKER_BYTES, CPU, f"{count} workers", "Use fewer.")
            if not self.lazy:
                bundle()  # Code that cannot be sent must be refused before the run folder is made.
            in_process = make(recipe, CPU) if self.lazy else None
            rollouts = WorkerPool(
                lambda: ProcessWorker(bundle()),
                lambda: count,
                longest,
                self.timeout,
                in_process,
                recipe.copies,
            )
        stack.callback(rollouts.close)
        return rollouts

    def threads(self) -> int:
        """Return how many threads a back end in this process should use."""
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
        if self.workers > 1 and device != CPU:
            warn(
                f"Workers run their networks on the CPU, so only the search itself is on {device}."
            )
        return self.workers


class _InWorker:
    """A worker's side: its runner, and the choice of method by the kind of batch."""

    def __init__(self, recipe: Recipe, make: Make) -> None:
        if recipe.has_changed():
            raise InputError(
                f"{recipe.task.name} plays differently in a worker, as it would if its class or "
                "module had been changed after its import. Make the change inside the factory, "
                "or use --workers 1."
            )
        self.runner = make(recipe, CPU)
        self.close = self.runner.close

    def run(self, request: Request) -> Outcome | Transitions:
        return play(self.runner, request)
