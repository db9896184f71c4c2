"""Call the user's function: here or on workers, in time, and surviving its failures if asked."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchtpa.cmaes.arguments import as_number, read_values
from torchtpa.optimize.common_random_numbers import (
    generator_states,
    set_generator_states,
    with_common_random_numbers,
)
from torchtpa.optimize.failures import Failed
from torchtpa.optimize.scoring import Report
from torchtpa.parallel.executor import WorkerDied
from torchtpa.utils.errors import InputError, OutOfTime

GO_ON = 'With on_error="worst", a trial that fails ranks last, and the search goes on.'


@dataclass
class Objective:
    """The function as a search calls it, on the rows of a tensor."""

    f: Callable[[Any], Any]
    shown: Callable[[Tensor], Any]  # a point, or if vectorized several, as `f` takes them
    vectorized: bool
    noisy: bool
    tolerant: bool  # of exceptions
    deadline: float  # by `time.monotonic`
    executor: Executor | None = None
    workers: int = 1

    def __call__(self, points: Tensor, report: Report) -> None:
        if self.vectorized:
            for row, value in enumerate(read_values(self.f(self.shown(points)), len(points))):
                report(row, value)
        elif self.executor is not None:
            self._on_workers(points, report)
        else:
            rows = with_common_random_numbers(points, points.device) if self.noisy else points
            for row, point in enumerate(rows):
                if row and time.monotonic() > self.deadline:
                    raise OutOfTime
                report(row, self._outcome(self.f, self.shown(point)))

    def submit(self, point: Tensor) -> Future[Any]:
        assert self.executor is not None
        return self.executor.submit(self.f, self.shown(point))

    def wait(self, futures: Collection[Future[Any]]) -> list[Future[Any]]:
        """Those that are done, once any is, in the order in which they were given."""
        left = None if self.deadline == math.inf else max(0.0, self.deadline - time.monotonic())
        done = wait(futures, left, FIRST_COMPLETED).done
        if futures and not done:
            raise OutOfTime
        return [future for future in futures if future in done]

    def value(self, future: Future[Any]) -> float:
        return self._outcome(lambda: _Seeded.value_of(future.result()))

    def value_if_done(self, future: Future[Any]) -> float | None:
        """It cancels one that has not begun."""
        if not future.cancel() and future.done():
            with contextlib.suppress(Exception):
                return self.value(future)
        return None

    def _on_workers(self, points: Tensor, report: Report) -> None:
        assert self.executor is not None
        f = _Seeded(self.f, generator_states(points.device), os.getpid()) if self.noisy else self.f
        futures = [self.executor.submit(f, self.shown(point)) for point in points]
        rows = {future: row for row, future in enumerate(futures)}
        try:
            while rows:
                for future in self.wait(rows):
                    report(rows.pop(future), self.value(future))
        finally:
            for future, row in rows.items():  # after an exception, what has been paid for is kept
                if (value := self.value_if_done(future)) is not None:
                    report(row, value)
        results = [future.result() for future in futures if self.noisy and not future.exception()]
        if results and isinstance(results[-1], _Reply):  # as if the last had been called here
            set_generator_states(results[-1].states, points.device)

    def _outcome(self, call: Callable[..., Any], *arguments: Any) -> float:
        try:
            value = call(*arguments)
        except Exception as error:
            if not self.tolerant:
                with contextlib.suppress(AttributeError):  # its class may not allow notes
                    error.add_note(GO_ON)
                raise
            if isinstance(error, BrokenExecutor) and not isinstance(error, WorkerDied):
                raise InputError(
                    "A worker died, and this executor cannot go on without it. Give workers as a "
                    "number, and a dead one is replaced."
                ) from error
            return Failed.by(error)
        return as_number(value)


@dataclass
class _Reply:
    value: Any
    states: list[Tensor]


@dataclass
class _Seeded:
    """The function on a generation's common random numbers, in another process. Threads share
    one generator, so there each call draws its own.
    """

    f: Callable[[Any], Any]
    states: list[Tensor]
    parent: int

    def __call__(self, point: Any) -> Any:
        if os.getpid() == self.parent:
            return self.f(point)
        device = point.device if isinstance(point, Tensor) else self.states[0].device
        set_generator_states(self.states, device)
        return _Reply(self.f(point), generator_states(device))

    @staticmethod
    def value_of(result: Any) -> Any:
        return result.value if isinstance(result, _Reply) else result
