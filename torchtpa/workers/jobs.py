"""Call one function on each of several arguments, in worker processes."""

import contextlib
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle

from torchtpa.errors import InputError, RolloutError
from torchtpa.workers import shipping
from torchtpa.workers.process import ProcessWorker
from torchtpa.workers.remote import unwrap

SAVING_SECONDS = 30.0  # that a job gets to save itself, when the others are given up


@dataclass
class Jobs:
    """A worker's side. It is told which argument to take."""

    work: Callable[[Any], Any]
    arguments: Sequence[Any]

    def run(self, index: int) -> bytes:
        return cloudpickle.dumps(self.work(self.arguments[index]))  # it may hold a user's classes

    def close(self) -> None:
        pass


def can_send(payload: Any) -> bool:
    with contextlib.suppress(InputError):
        return bool(shipping.pack(payload))
    return False


def in_processes(
    work: Callable[[Any], Any], arguments: Sequence[Any], processes: int
) -> Iterator[tuple[int, Any]]:
    """Each index and result, as they come. On any error, jobs under way get a Ctrl-C."""
    parcel = shipping.pack(partial(Jobs, work, arguments))
    workers = [ProcessWorker(parcel) for _ in range(processes)]
    busy: dict[Future[Any], tuple[ProcessWorker, int | None]] = {
        w.started: (w, None) for w in workers
    }
    waiting = iter(range(len(arguments)))
    try:
        while busy:
            for future in wait(busy, 0.25, FIRST_COMPLETED).done:
                worker, index = busy.pop(future)
                if future.exception() is not None:
                    raise RolloutError("A worker died. Use --workers 1 to watch its run.")
                reply = unwrap(future.result())
                if (following := next(waiting, None)) is not None:
                    busy[worker.submit(following)] = worker, following
                if index is not None:
                    yield index, pickle.loads(reply)
    finally:
        at_work = {future: worker for future, (worker, index) in busy.items() if index is not None}
        for worker in at_work.values():
            worker.interrupt()
        wait(at_work, SAVING_SECONDS)
        for worker in workers:
            worker.stop()
