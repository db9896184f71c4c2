"""Spread a batch over workers, local or on Ray, so that timing never changes the outcome."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

from torchtpa.parallel.remote import unwrap
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts, SegmentBatch, Transitions
from torchtpa.utils.errors import InputError, RolloutError, warn

# Playing one part of a batch is tried this often, and so is starting a worker.
ATTEMPTS = 3
STARTUP_SECONDS = 300.0
SLOW_START_SECONDS = 20.0
# Workers start after this many seconds of rollouts, which is about what starting them costs.
WORTH_WORKERS_AFTER = 3.0
# A part that takes fewer seconds than this is not worth the round trip to a worker.
WORTH_SENDING = 1e-3


class Worker(Protocol):
    """A handle on a worker. Its futures fail only if it is lost: other errors come as replies."""

    started: Future[Any]
    slow_start: str  # why a start might take long

    def submit(self, batch: Batch | SegmentBatch | None) -> Future[Any]:
        """Play a batch, or for None just answer."""

    def stop(self, gently: bool = False) -> None:
        """Stop the worker. An idle one can be stopped `gently`, which closes its environments."""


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
class Job:
    """What a busy worker is doing."""

    worker: Worker
    part: int | None = None  # None while it has yet to show that it is alive, or is not wanted
    steps: int = 0  # the most steps that the part can take
    since: float = field(default_factory=time.monotonic)


@dataclass
class WorkerPool:
    """A runner that deals batches out to workers, and replaces those that die or hang."""

    start_worker: Callable[[], Worker]
    wanted: Callable[[], int]  # how many workers; asked again for each batch
    longest_episode: int
    timeout: float | None
    in_process: Rollouts | None = None  # plays the parts in this process until workers are worth it
    copies: int | None = None  # environments that a worker may have at a time

    def __post_init__(self) -> None:
        self.idle: list[Worker] = []
        self.busy: dict[Future[Any], Job] = {}
        self.seconds, self.steps, self.parts = 0.0, 0, 0  # totals over all that has been played
        self.size = self.failed_starts = 0
        self.said_waiting = False
        self.may_start = True

    def run(self, batch: Batch) -> Outcome:
        self.size = self.wanted()
        parts = [batch.part(s) for s in plan(len(batch.seeds), self.size, batch.uneven)]
        outcomes: dict[int, Outcome] = {}
        waiting = deque(range(len(parts)))
        while waiting and self.in_process is not None and not self._workers_took_over():
            began, index = time.monotonic(), waiting.popleft()
            outcomes[index] = self.in_process.run(parts[index])
            self._count(outcomes[index], time.monotonic() - began)

        return Outcome.join(self._deal(parts, waiting, outcomes))

    def slots(self, wanted: int) -> int:
        workers = self.wanted()
        return min(max(wanted, workers), (self.copies or wanted) * workers)

    def run_segments(self, batch: SegmentBatch) -> Transitions:
        """Play segments.

        Each worker always gets the same part, so that it keeps its running episodes.
        """
        self.size, began = self.wanted(), time.monotonic()
        if self.in_process is not None and not self._workers_took_over():
            transitions = self.in_process.run_segments(batch)
            self._count(transitions, time.monotonic() - began)
            return transitions
        self._spawn()
        self._collect(patience=0)
        self.idle.sort(key=id)
        parts = [
            batch.part(s) for s in plan(len(batch.seeds), len(self.idle) or self.size, uneven=False)
        ]
        return Transitions.join(self._deal(parts, deque(range(len(parts))), {}))

    def _deal(self, parts: list[Any], waiting: deque[int], outcomes: dict[int, Any]) -> list[Any]:
        try:
            self._deal_until_done(parts, waiting, outcomes)
        finally:
            # Results that still come back must not be taken for those of a later batch.
            for job in self.busy.values():
                job.part = None
        return [outcomes[index] for index in range(len(parts))]

    def _deal_until_done(
        self, parts: list[Any], waiting: deque[int], outcomes: dict[int, Any]
    ) -> None:
        losses: Counter[int] = Counter()
        tally = parts[0].tally or (lambda steps, episodes: None)
        while len(outcomes) < len(parts):
            parts[0].check_time()
            self._spawn()
            while waiting and self.idle:
                worker, index = self.idle.pop(), waiting.popleft()
                job = Job(worker, index, parts[index].most_steps(self.longest_episode))
                self.busy[worker.submit(replace(parts[index], tally=None))] = job
            tally(0, 0)
            for index, result in self._collect(patience=0.25):
                if not isinstance(result, str):
                    outcomes[index] = result
                    tally(result.steps, len(result.returns) if isinstance(result, Outcome) else 0)
                else:
                    losses[index] += 1
                    self._after_loss(parts[index], result, losses[index])
                    waiting.appendleft(index)

    def close(self) -> None:
        for job in self.busy.values():
            job.worker.stop()
        for worker in self.idle:
            worker.stop(gently=True)
        self.idle, self.busy = [], {}
        if self.in_process is not None:
            self.in_process.close()

    def _spawn(self) -> None:
        # Where workers keep failing to start, the others carry on alone.
        wanted = self.size if self.failed_starts < ATTEMPTS * self.size else 1
        while len(self.idle) + len(self.busy) < wanted:
            worker = self.start_worker()
            self.busy[worker.started] = Job(worker)

    def _workers_took_over(self) -> bool:
        worthwhile = max(WORTH_WORKERS_AFTER, WORTH_SENDING * self.parts)
        if self.may_start and not self.idle and (self.busy or self.seconds > worthwhile):
            try:
                self._spawn()
                self._collect(patience=0)
            except (InputError, RolloutError) as error:
                warn(f"Training stays in one process. {error}")
                self.may_start = False
        return self.may_start and bool(self.idle)

    def _collect(self, patience: float) -> list[tuple[int, Outcome | Transitions | str]]:
        """Return each part that came back, with its outcome or with how its worker was lost."""
        wait(self.busy, patience, FIRST_COMPLETED)
        results: list[tuple[int, Outcome | Transitions | str]] = []
        for future, job in list(self.busy.items()):
            done, took = future.done(), time.monotonic() - job.since
            starting = future is job.worker.started
            if not done and took < self._time_allowed(job):
                if starting and took > SLOW_START_SECONDS:
                    self._say_waiting(job.worker, took)
                continue
            del self.busy[future]
            if done and future.exception() is None:
                self.idle.append(job.worker)
                result = unwrap(future.result()) if starting or job.part is not None else None
            else:
                job.worker.stop()
                result = "died" if done else f"hung for {took:.0f} s"
                if starting:
                    self._after_failed_start(
                        f"{result} ({future.exception() if done else job.worker.slow_start})"
                    )
            if isinstance(result, Outcome | Transitions):
                self._count(result, took)
            if job.part is not None and result is not None:
                results.append((job.part, result))
        return results

    def _say_waiting(self, worker: Worker, seconds: float) -> None:
        if not self.said_waiting:
            self.said_waiting = True
            warn(f"A worker has not started after {seconds:.0f} s. {worker.slow_start}")

    def _after_failed_start(self, how: str) -> None:
        self.failed_starts += 1
        if self.failed_starts < ATTEMPTS * self.size:
            return
        if not self.idle and not self.busy:
            raise RolloutError(f"Workers cannot start: the last one {how}. Use --workers 1.")
        if self.failed_starts == ATTEMPTS * self.size:
            warn(f"Workers keep failing to start, so no more are tried. The last one {how}.")

    def _after_loss(self, part: Batch | SegmentBatch, how: str, losses: int) -> None:
        if losses == ATTEMPTS:
            seeds = ", ".join(map(str, sorted(set(part.seeds.flat))[:5]))
            raise RolloutError(
                f"{ATTEMPTS} workers in a row were lost on the same episodes (seeds {seeds}); the "
                f"last one {how}. Use --workers 1 to watch the environment, or a longer "
                "--worker-timeout if it is only slow."
            )
        warn(f"A worker {how}. Its episodes are played again.")
        # A lost node takes idle workers with it, and they must not use up this part's attempts.
        while self.idle:
            worker = self.idle.pop()
            self.busy[worker.submit(None)] = Job(worker)

    def _count(self, outcome: Outcome | Transitions, seconds: float) -> None:
        self.seconds += seconds
        self.steps += outcome.steps
        self.parts += 1

    def _time_allowed(self, job: Job) -> float:
        if job.part is None:
            # On a cluster that has shrunk, a replacement waits for room while the others work.
            working = self.idle or any(other.part is not None for other in self.busy.values())
            return math.inf if working else STARTUP_SECONDS
        if self.timeout is not None:
            return self.timeout
        if not self.steps:
            return STARTUP_SECONDS
        return max(60.0, 10 * job.steps * self.seconds / self.steps)
