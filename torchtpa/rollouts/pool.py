"""Spread a batch over workers, local or on Ray, so that timing never changes the outcome."""

import math
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any, Protocol

from torchtpa.errors import InputError, RolloutError
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts
from torchtpa.rollouts.remote import unwrap

ATTEMPTS = 3  # for one part of a batch, and for starting a worker
STARTUP_SECONDS = 300.0
WORTH_WORKERS_AFTER = 3.0  # seconds of rollouts, about what starting them costs
WORTH_SENDING = 1e-3  # seconds for a part; a round trip costs a good share of that


class Worker(Protocol):
    """Its futures fail only when the worker is lost. Other errors come as replies."""

    started: Future[Any]

    def submit(self, batch: Batch) -> Future[Any]: ...

    def stop(self) -> None: ...


def plan(episodes: int, workers: int, uneven: bool) -> list[slice]:
    """Which episodes share a forward pass. It depends on the arguments alone.

    Equal episodes are dealt out once. Uneven ones go out in ever smaller parts, so that
    whoever finishes early takes more, and all finish at about the same time.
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
class Duty:
    worker: Worker
    part: int | None  # None while it starts
    since: float


class Pool:
    """With a `stand_in`, parts are played in this process until workers would pay."""

    def __init__(
        self,
        start_worker: Callable[[], Worker],
        size: int,
        timeout: float | None,
        stand_in: Rollouts | None = None,
    ) -> None:
        self.start_worker, self.size, self.timeout, self.stand_in = (
            start_worker,
            size,
            timeout,
            stand_in,
        )
        self.idle: list[Worker] = []
        self.busy: dict[Future[Any], Duty] = {}
        self.slowest = 0.0
        self.failed_starts = 0
        self.local_seconds, self.local_parts = 0.0, 0
        self.may_start = True

    def run(self, batch: Batch) -> Outcome:
        parts = [batch.part(s) for s in plan(len(batch.seeds), self.size, batch.uneven)]
        outcomes: dict[int, Outcome] = {}
        waiting = deque(range(len(parts)))
        while waiting and self.stand_in is not None and not self._workers_took_over():
            began, index = time.monotonic(), waiting.popleft()
            outcomes[index] = self.stand_in.run(parts[index])
            self.slowest = max(self.slowest, time.monotonic() - began)
            self.local_seconds += time.monotonic() - began
            self.local_parts += 1

        losses: Counter[int] = Counter()
        while len(outcomes) < len(parts):
            self._hire()
            while waiting and self.idle:
                worker, index = self.idle.pop(), waiting.popleft()
                self.busy[worker.submit(parts[index])] = Duty(worker, index, time.monotonic())
            for index, result in self._collect(patience=0.25):
                if isinstance(result, Outcome):
                    outcomes[index] = result
                    continue
                losses[index] += 1
                if losses[index] == ATTEMPTS:
                    seeds = ", ".join(map(str, sorted(set(parts[index].seeds.tolist()))[:5]))
                    raise RolloutError(
                        f"{ATTEMPTS} workers in a row were lost on the same episodes (seeds "
                        f"{seeds}); the last one {result}. Use --workers 1 to watch the "
                        "environment, or a longer --worker-timeout if it is only slow."
                    )
                warnings.warn(f"A worker {result}. Its episodes are played again.", stacklevel=1)
                waiting.appendleft(index)
        return Outcome.join([outcomes[index] for index in range(len(parts))])

    def close(self) -> None:
        for worker in (*self.idle, *(duty.worker for duty in self.busy.values())):
            worker.stop()
        self.idle, self.busy = [], {}
        if self.stand_in is not None:
            self.stand_in.close()

    def _hire(self) -> None:
        while len(self.idle) + len(self.busy) < self.size:
            worker = self.start_worker()
            self.busy[worker.started] = Duty(worker, None, time.monotonic())

    def _workers_took_over(self) -> bool:
        worthwhile = max(WORTH_WORKERS_AFTER, WORTH_SENDING * self.local_parts)
        if self.may_start and (self.busy or self.local_seconds > worthwhile):
            try:
                self._hire()
                self._collect(patience=0)
            except (InputError, RolloutError) as error:
                warnings.warn(f"Training stays in one process. {error}", stacklevel=1)
                self.may_start = False
        return self.may_start and bool(self.idle)

    def _collect(self, patience: float) -> list[tuple[int, Outcome | str]]:
        """Each part that came back, with its outcome or with how its worker was lost."""
        wait(self.busy, patience, FIRST_COMPLETED)
        results: list[tuple[int, Outcome | str]] = []
        for future, duty in list(self.busy.items()):
            took = time.monotonic() - duty.since
            if not future.done() and took < self._time_allowed(duty):
                continue
            del self.busy[future]
            if future.done() and future.exception() is None:
                self.idle.append(duty.worker)
                reply = unwrap(future.result())
                if duty.part is None:
                    self.failed_starts = 0
                else:
                    self.slowest = max(self.slowest, took)
                    results.append((duty.part, reply))
                continue
            duty.worker.stop()
            loss = (
                "died"
                if future.done() and took < self._time_allowed(duty)
                else f"hung for {took:.0f} s"
            )
            if duty.part is not None:
                results.append((duty.part, loss))
                continue
            self.failed_starts += 1
            if self.failed_starts >= ATTEMPTS * self.size:
                raise RolloutError(f"Workers cannot start: the last one {loss}. Use --workers 1.")
        return results

    def _time_allowed(self, duty: Duty) -> float:
        if duty.part is None:
            # On a cluster that has shrunk, a replacement waits for room while the others work.
            working = self.idle or any(other.part is not None for other in self.busy.values())
            return math.inf if working else STARTUP_SECONDS
        if self.timeout is not None:
            return self.timeout
        return max(60.0, 30 * self.slowest) if self.slowest else STARTUP_SECONDS
