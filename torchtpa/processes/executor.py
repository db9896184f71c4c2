"""A `concurrent.futures` executor on worker processes, for `minimize` and `train_many`."""

import contextlib
import pickle
import queue
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle

from torchtpa.processes import shipping
from torchtpa.processes.process import ProcessWorker
from torchtpa.processes.remote import unwrap


class ProcessExecutor(ThreadPoolExecutor):
    """A process pool that takes lambdas, needs no `__main__` guard, and ends with its parent.

    Each of its threads waits for one worker at a time.
    """

    def __init__(self, processes: int, threads_each: int = 1) -> None:
        super().__init__(processes)
        bundle = shipping.pack(Calls)
        self.workers = [ProcessWorker(bundle, threads_each) for _ in range(processes)]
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
        while self.workers:
            self.workers.pop().stop()
        super().shutdown(wait)

    def _call(self, call: bytes) -> Any:
        worker = self.idle.get()
        try:
            failure = worker.started.result()
            reply = failure or worker.submit(call).result()
        except Exception as error:
            raise BrokenProcessPool("A worker died. Use one worker to see why.") from error
        finally:
            self.idle.put(worker)
        return pickle.loads(unwrap(reply))


class Calls:
    """A worker's side. Calls and results go through cloudpickle, as they may hold a user's code."""

    def run(self, call: bytes) -> bytes:
        function, args, kwargs = pickle.loads(call)
        return cloudpickle.dumps(function(*args, **kwargs))

    def close(self) -> None:
        pass


def can_send(payload: Any) -> bool:
    with contextlib.suppress(Exception):
        return bool(cloudpickle.dumps(payload))
    return False
