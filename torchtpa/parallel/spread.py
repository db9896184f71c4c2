"""Spread batches of episodes over a pool, so that timing never changes the outcome."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import loky
import torch

from torchtpa.parallel import shipping
from torchtpa.parallel.cluster import Cluster, RayWorker
from torchtpa.parallel.pool import STARTUP_SECONDS, Pool, Worker, WorkerLost, ask
from torchtpa.parallel.process import ProcessWorker
from torchtpa.rollouts.interface import (
    Batch,
    Outcome,
    Request,
    Rollouts,
    SegmentBatch,
    Transitions,
    play,
)
from torchtpa.rollouts.recipe import Recipe
from torchtpa.utils.devices import CPU, require_memory, total_memory
from torchtpa.utils.errors import InputError, RolloutError, warn

# Playing one part of a batch is tried this often.
ATTEMPTS = 3
# Workers start after this many seconds of rollouts, which is about what starting them costs.
WORTH_WORKERS_AFTER = 3.0
# A part that takes fewer seconds than this is not worth the round trip to a worker.
WORTH_SENDING = 1e-3
# An interpreter takes about this much memory once it has loaded torch.
WORKER_BYTES = 250 * 10**6
# A function of this type is pickled, and called in each worker.
Make = Callable[[Recipe, torch.device], Rollouts]


def plan(episodes: int, workers: int, uneven: bool) -> list[slice]:
    """Split episodes into parts, each of which shares a forward pass. Timing plays no role.

    Equal episodes are dealt out once. Uneven ones go out in ever smaller parts, so that whoever
    finishes early takes more, and all finish at about the same time.
    """
    parts: list[slice] = []
    at = 0
    while at < episodes:
        shares = 2 * workers if uneven else workers - len(parts)
        size = math.ceil((episodes - at) / shares)
        parts.append(slice(at, at + size))
        at += size
    return parts


@dataclass
class Spread:
    """A runner that deals batches out to workers, and plays a lost worker's episodes again."""

    pool: Pool
    wanted: Callable[[], int]  # how many workers; asked again for each batch
    recipe: Recipe
    timeout: float | None = None
    in_process: Rollouts | None = None  # plays the parts in this process until workers are worth it
    # These are totals over all that has been played.
    seconds: float = 0.0
    steps: int = 0
    parts: int = 0

    def run(self, batch: Batch) -> Outcome:
        workers = 1 if batch.reported and self.recipe.info.remembers else self.wanted()
        slices = plan(len(batch.seeds), workers, batch.uneven and workers > 1)
        parts, outcomes = [batch.part(episodes) for episodes in slices], []
        while parts and (here := self._runner_in_process()):
            outcomes.append(self._timed(partial(here.run, parts.pop(0))))
        return Outcome.join(outcomes + self._deal(parts, [None] * len(parts)))

    def slots(self, wanted: int) -> int:
        workers = self.wanted()
        return min(max(wanted, workers), (self.recipe.copies or wanted) * workers)

    def run_segments(self, batch: SegmentBatch) -> Transitions:
        """Play segments. Each worker always gets the same part, and keeps its running episodes."""
        if here := self._runner_in_process():
            return self._timed(partial(here.run_segments, batch))
        places = self.pool.ready_places() or range(self.wanted())
        parts = [batch.part(slots) for slots in plan(len(batch.seeds), len(places), uneven=False)]
        return Transitions.join(self._deal(parts, places))

    def close(self) -> None:
        self.pool.close()
        if self.in_process is not None:
            self.in_process.close()

    def _runner_in_process(self) -> Rollouts | None:
        """Return this process's runner, until workers are worth it and have started."""
        if self.in_process is None:
            return None
        if self.seconds > max(WORTH_WORKERS_AFTER, WORTH_SENDING * self.parts):
            self.pool.grow(self.wanted())
        if self.pool.failure is not None:
            warn(f"Training stays in one process. {self.pool.failure}")
        return None if self.pool.ready_places() else self.in_process

    def _deal(self, parts: Sequence[Request], places: Sequence[int | None]) -> list[Any]:
        """Play each part on the worker of its place, and return the results in order."""
        if not parts:
            return []

        def send(index: int) -> Future[Any]:
            return self.pool.send(partial(self._play_on, parts[index]), places[index])

        self.pool.grow(self.wanted())
        tally = parts[0].tally or (lambda steps, episodes: None)
        pending = {send(index): index for index in range(len(parts))}
        results, losses = {}, Counter[int]()
        try:
            while pending:
                parts[0].check_time()
                tally(0, 0)
                # On Windows, Ctrl-C cannot break into a wait, so each one is short.
                for future in wait(pending, 0.25, FIRST_COMPLETED).done:
                    index = pending.pop(future)
                    if isinstance(lost := future.exception(), WorkerLost):
                        losses[index] += 1
                        _report_loss(parts[index], lost, losses[index])
                        pending[send(index)] = index
                        continue
                    result = results[index] = future.result()
                    tally(result.steps, len(result.returns) if isinstance(result, Outcome) else 0)
        finally:
            self.pool.drop_jobs()
        return [results[index] for index in range(len(parts))]

    def _play_on(self, part: Request, worker: Worker) -> Any:
        seconds = self.timeout or STARTUP_SECONDS
        if self.timeout is None and self.steps:
            expected = part.most_steps(self.recipe.info.limit) * self.seconds / self.steps
            seconds = min(max(60.0, 10 * expected), 1e9)
        return self._timed(partial(ask, worker, replace(part, tally=None), seconds))

    def _timed(self, play_part: Callable[[], Any]) -> Any:
        began = time.monotonic()
        result = play_part()
        self.seconds += time.monotonic() - began
        self.steps += result.steps
        self.parts += 1
        return result


def _report_loss(part: Request, lost: WorkerLost, losses: int) -> None:
    if losses == ATTEMPTS:
        seeds = ", ".join(map(str, sorted(set(part.seeds.flat))[:5]))
        raise RolloutError(
            f"{ATTEMPTS} workers in a row were lost on the same episodes (seeds {seeds}); the "
            f"last one {lost.how}. Use --workers 1 to watch the environment, or a longer "
            "--worker-timeout if it is only slow."
        )
    warn(f"A worker {lost.how}. Its episodes are played again.")


@dataclass
class Workers:
    """How many workers a run has and where. `start` resolves `count` and `lazy`."""

    count: int | str | None
    ray: str | None
    timeout: float | None
    useful: int  # the episodes of a generation, since more workers than that would idle
    lazy: bool = False  # whether local workers start only once they are worth it

    def start(self, recipe: Recipe, make: Make, device: torch.device, stack: ExitStack) -> Rollouts:
        """Return a runner on the workers, or in this process if there is one. `stack` closes it."""
        bundle = cache(lambda: shipping.pack(partial(_InWorker, recipe, make)))
        rollouts: Rollouts
        if self.ray is not None:
            bundle()
            cluster = stack.enter_context(closing(Cluster(self.ray)))
            given = self.count if isinstance(self.count, int) else None
            self.count = given or "auto"  # A resumed run then counts the cores again.

            def wanted() -> int:
                return given or min(cluster.cores(), self.useful)

            pool = Pool(lambda: RayWorker(cluster, bundle()))
            rollouts = Spread(pool, wanted, recipe, self.timeout)
        elif (count := self._processes(device)) == 1:
            rollouts = make(recipe, device)
        else:
            require_memory(count * WORKER_BYTES, CPU, f"{count} workers", "Use fewer.")
            if not self.lazy:
                bundle()  # Code that cannot be sent must be refused before the run folder is made.
            in_process = make(recipe, CPU) if self.lazy else None
            pool = Pool(lambda: ProcessWorker(bundle()))
            rollouts = Spread(pool, lambda: count, recipe, self.timeout, in_process)
        stack.callback(rollouts.close)
        return rollouts

    def threads(self, most: float = math.inf) -> int:
        """Return how many threads a back end in this process should use."""
        if self.count == "auto":
            self.count, self.lazy = int(min(loky.cpu_count(), self.useful, most)), True
        self.count = int(self.count or 1)
        return self.count

    def _processes(self, device: torch.device) -> int:
        room = max(1, total_memory(CPU) // (4 * WORKER_BYTES))
        count = self.threads(most=room if device == CPU else 1)
        if count > 1 and device != CPU:
            warn(
                f"Workers run their networks on the CPU, so only the search itself is on {device}."
            )
        return count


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
