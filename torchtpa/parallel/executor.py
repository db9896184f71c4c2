"""A `concurrent.futures` executor on worker processes, for `minimize` and `train_many`."""

import contextlib
import functools
import pickle
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle

from torchtpa.parallel import shipping
from torchtpa.parallel.process import ProcessWorker
from torchtpa.parallel.remote import unwrap


class WorkerDied(BrokenProcessPool):
    """A worker died in the middle of one call. The pool itself goes on."""


class ProcessExecutor(ThreadPoolExecutor):
    """A process pool that takes lambdas, needs no `__main__` guard, and ends with its parent.

    Each of its threads waits for one worker at a time.
    """

    def __init__(self, processes: int, threads_each: int = 1, seconds: float | None = None) -> None:
        """Start the workers.

        A worker that dies, or whose call takes longer than `seconds`, is replaced.
        """
        super().__init__(processes)
        self.new_worker = functools.partial(ProcessWorker, shipping.pack(Calls), threads_each)
        self.workers = [self.new_worker() for _ in range(processes)]
        self.seconds, self.replacing = seconds, threading.Lock()
        self.idle: queue.SimpleQueue[ProcessWorker] = queue.SimpleQueue()
        for worker in self.workers:
            self.idle.put(worker)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._call, shipping.pickled((function, args, kwargs)))

    def interrupt(self) -> None:
        """Drop the calls that wait, and give those under way a Ctrl-C."""
        super().shutdown(wait=False, cancel_futures=True)
        for worker in self.workers:
            worker.interrupt()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Kill the workers, whatever they are doing."""
        super().shutdown(wait=False, cancel_futures=True)
        with self.replacing:
            while self.workers:
                self.workers.pop().stop()
        super().shutdown(wait)

    def _call(self, call: bytes) -> Any:
        worker = self.idle.get()
        try:
            reply = worker.started.result()
            # Load the function first, so that its imports do not count against the time limit.
            if self.seconds and not reply:
                reply = worker.submit((call, False)).result()
            reply = reply or worker.submit((call, True)).result(self.seconds)
        except Exception as error:
            worker = self._replace(worker)
            if isinstance(error, TimeoutError):
                raise TimeoutError(f"The trial took more than {self.seconds:g} seconds.") from None
            raise WorkerDied("A worker died. Run the search without workers to see why.") from error
        finally:
            self.idle.put(worker)
        return pickle.loads(unwrap(reply))

    def _replace(self, worker: ProcessWorker) -> ProcessWorker:
        with self.replacing:
            if worker not in self.workers:  # The pool has been shut down.
                return worker
            worker.stop()
            self.workers[self.workers.index(worker)] = fresh = self.new_worker()
            return fresh


class Calls:
    """A worker's side. Calls and results go through cloudpickle, as they may hold a user's code."""

    def run(self, request: tuple[bytes, bool]) -> bytes | None:
        """Load a pickled call, and make it if the request says so."""
        function, args, kwargs = pickle.loads(request[0])
        return cloudpickle.dumps(function(*args, **kwargs)) if request[1] else None

    def close(self) -> None:
        pass


def can_send(payload: Any) -> bool:
    with contextlib.suppress(Exception):
        return bool(shipping.pickled(payload))
    return False
