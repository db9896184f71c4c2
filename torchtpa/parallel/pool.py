"""The one pool of workers, local or on Ray. A worker that dies or hangs is replaced."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NamedTuple, Protocol

from torchtpa.parallel.remote import unwrap
from torchtpa.utils.errors import InputError, RolloutError, warn

# Starting a worker is tried this often in a row.
ATTEMPTS = 3
STARTUP_SECONDS = 300.0
SLOW_START_SECONDS = 20.0


class Worker(Protocol):
    """A handle on a worker. Its futures fail only if it is lost: other errors come as replies."""

    started: Future[Any]
    slow_start: str  # why a start might take long

    def submit(self, request: Any) -> Future[Any]:
        """Serve a request, or for None just answer."""

    def stop(self, gently: bool = False) -> None:
        """Stop the worker. An idle one can be stopped `gently`, which closes its environments."""


class WorkerLost(BrokenProcessPool):
    """A worker died or hung in the middle of a request. The pool itself goes on."""

    def __init__(self, hung_for: float | None = None) -> None:
        self.hung_for = hung_for
        self.how = "died" if hung_for is None else f"hung for {hung_for:g} s"
        super().__init__(f"A worker {self.how}. Run without workers to see why.")


def ask(worker: Worker, request: Any, seconds: float | None = None) -> Any:
    """Return a worker's reply to a request, or raise the error that the request raised there."""
    try:
        reply = worker.submit(request).result(seconds)
    except TimeoutError:
        raise WorkerLost(hung_for=seconds) from None
    except Exception as error:
        raise WorkerLost from error
    return unwrap(reply)


class Job(NamedTuple):
    work: Callable[[Worker], Any]
    place: int | None  # the place whose worker should do it, or None for any
    future: Future[Any]


class Pool:
    """Numbered places, each with a worker and a thread that hands it jobs and replaces it."""

    def __init__(self, new_worker: Callable[[], Worker]) -> None:
        self.new_worker, self.changed = new_worker, threading.Condition()
        self.threads: list[threading.Thread] = []
        self.workers: dict[int, Worker] = {}  # by place, with those that are still starting
        self.ready: set[int] = set()  # the places whose workers have started
        self.busy: set[int] = set()
        self.jobs: list[Job] = []
        self.losses = self.abandoned = 0  # the workers lost, and the places given up
        self.failure: Exception | None = None  # why the pool has no worker, and will get none
        self.is_closed = False

    def grow(self, size: int) -> None:
        """Start workers until there are at least so many places."""
        with self.changed:
            for place in range(len(self.threads), size):
                self.threads.append(threading.Thread(target=self._mind, args=[place], daemon=True))
                self.threads[-1].start()

    def ready_places(self) -> list[int]:
        with self.changed:
            return sorted(self.ready)

    def send(self, work: Callable[[Worker], Any], place: int | None = None) -> Future[Any]:
        """Queue a job. It gets a worker, with which it should call `ask`."""
        future: Future[Any] = Future()
        with self.changed:
            if self.failure is None:
                self.jobs.append(Job(work, place, future))
                self.changed.notify_all()
            else:
                future.set_exception(self.failure)
        return future

    def drop_jobs(self) -> None:
        """Cancel the jobs that no worker has begun."""
        with self.changed:
            while self.jobs:
                self.jobs.pop().future.cancel()

    def close(self) -> None:
        """Stop all workers, whatever they are doing."""
        with self.changed:
            self.is_closed = True
            self.drop_jobs()
            workers, idle, self.workers = self.workers, self.ready - self.busy, {}
            self.changed.notify_all()
        for place, worker in workers.items():
            worker.stop(gently=place in idle)

    def _mind(self, place: int) -> None:
        """Keep a worker in this place, until the pool is closed or none will start."""
        try:
            while (worker := self._started_worker(place)) is not None:
                self._serve(place, worker)
                self._remove(place)
        except (InputError, RolloutError) as error:
            self._remove(place)
            self._give_up(error)

    def _started_worker(self, place: int) -> Worker | None:
        for _ in range(ATTEMPTS):
            with self.changed:
                if self.is_closed:
                    return None
                worker = self.workers[place] = self.new_worker()
            if (problem := self._problem_in_starting(worker)) is None:
                unwrap(worker.started.result())
                return worker
            self._remove(place)
        raise RolloutError(f"Workers cannot start: the last one {problem}. Use --workers 1.")

    def _problem_in_starting(self, worker: Worker) -> str | None:
        """Wait for a worker to start. If it does not, return what went wrong."""
        has_ended = threading.Event()
        worker.started.add_done_callback(lambda _: has_ended.set())
        if not has_ended.wait(SLOW_START_SECONDS) and not (self.ready or self.is_closed):
            warn(f"A worker has not started after {SLOW_START_SECONDS:g} s. {worker.slow_start}")
        if not has_ended.wait(STARTUP_SECONDS):
            return f"hung ({worker.slow_start})"
        error = worker.started.exception()
        return None if error is None else f"died ({error})"

    def _serve(self, place: int, worker: Worker) -> None:
        """Hand a worker jobs, until it is lost or the pool is closed."""
        losses = self.losses
        while (job := self._next_job(place)) is not None:
            # A lost node takes idle workers with it, and no job should fail because of those.
            if losses != self.losses and not _answers(worker):
                with self.changed:
                    self.jobs.insert(0, job)
                return
            losses = self.losses
            if not job.future.set_running_or_notify_cancel():
                continue
            try:
                result = job.work(worker)
            except Exception as error:
                is_lost = isinstance(error, WorkerLost) or isinstance(error.__cause__, WorkerLost)
                with self.changed:
                    self.losses += is_lost
                job.future.set_exception(error)
                if is_lost:
                    return
            else:
                with self.changed:
                    self.busy.discard(place)
                job.future.set_result(result)

    def _next_job(self, place: int) -> Job | None:
        with self.changed:
            self.ready.add(place)
            self.busy.discard(place)
            while not self.is_closed:
                for index, job in enumerate(self.jobs):
                    if job.place == place or job.place not in self.ready:
                        self.busy.add(place)
                        return self.jobs.pop(index)
                self.changed.wait()
        return None

    def _remove(self, place: int) -> None:
        with self.changed:
            self.ready.discard(place)
            self.changed.notify_all()
            if (worker := self.workers.pop(place, None)) is not None:
                worker.stop()

    def _give_up(self, error: Exception) -> None:
        """Leave a place empty. If it was the last, all jobs fail with this error."""
        with self.changed:
            self.abandoned += 1
            if self.abandoned < len(self.threads):
                if self.ready:
                    warn(f"The other workers go on without one. {error}")
                return
            self.failure = error
            for job in self.jobs:
                if job.future.set_running_or_notify_cancel():
                    job.future.set_exception(error)
            self.jobs = []


def _answers(worker: Worker) -> bool:
    try:
        ask(worker, None, STARTUP_SECONDS)
    except WorkerLost:
        return False
    return True
