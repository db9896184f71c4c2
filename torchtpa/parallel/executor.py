"""The pool as a `concurrent.futures` executor, for `minimize` and `train_many`."""

import contextlib
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any

import cloudpickle

from torchtpa.parallel import shipping
from torchtpa.parallel.pool import Pool, Worker, WorkerLost, ask
from torchtpa.parallel.process import ProcessWorker


class ProcessExecutor(Executor):
    """A process pool that takes lambdas, needs no `__main__` guard, and ends with its parent."""

    def __init__(self, processes: int, threads_each: int = 1, seconds: float | None = None) -> None:
        """Start the workers. A call that takes longer than `seconds` raises `TimeoutError`."""
        self._max_workers, self.seconds = processes, seconds  # The standard pools use this name.
        self.pool = Pool(partial(ProcessWorker, shipping.pack(Calls), threads_each))
        self.pool.grow(processes)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self.pool.send(partial(self._call, shipping.pickled((function, args, kwargs))))

    def interrupt(self) -> None:
        """Drop the calls that wait, and give those under way a Ctrl-C."""
        self.pool.drop_jobs()
        for worker in list(self.pool.workers.values()):
            assert isinstance(worker, ProcessWorker)
            worker.interrupt()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        """Stop the workers, whatever they are doing."""
        self.pool.close()

    def _call(self, call: bytes, worker: Worker) -> Any:
        # Load the function first, so that its imports do not count against the time limit.
        if self.seconds:
            ask(worker, (call, False))
        try:
            return pickle.loads(ask(worker, (call, True), self.seconds))
        except WorkerLost as lost:
            if lost.hung_for is None:
                raise
            raise TimeoutError(f"The trial took more than {self.seconds:g} seconds.") from lost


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
