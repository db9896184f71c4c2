"""Call the user's function: here or on workers, in time, and surviving its failures if asked."""

import contextlib
import os
import random
import time
from collections.abc import Callable, Collection
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.arguments import as_number, read_values
from torchtpa.optimize.evaluation.evaluator import Report
from torchtpa.optimize.evaluation.executors import Reseeded, generators_in
from torchtpa.optimize.evaluation.failures import Failed
from torchtpa.parallel.pool import WorkerLost
from torchtpa.utils.errors import InputError, OutOfTime, warn
from torchtpa.utils.generators import (
    generator_states,
    set_generator_states,
    with_common_random_numbers,
)

GO_ON = 'With on_error="worst", a trial that fails ranks last, and the search goes on.'


@dataclass
class Objective:
    """The function as a search calls it, on the rows of a tensor."""

    f: Callable[[Any], Any]
    shown: Callable[[Tensor], Any]  # It converts a point, or several, to what `f` takes.
    vectorized: bool
    noisy: bool
    tolerant: bool  # whether an exception only makes its trial rank last
    start: Tensor
    executor: Executor | None
    deadline: Callable[[], float]  # by `time.monotonic`
    seeds: random.Random  # for the generators that `f` takes along to workers

    def __post_init__(self) -> None:
        self.generators = generators_in(self.f, self.executor)

    def __call__(self, points: Tensor, report: Report) -> None:
        if self.vectorized:
            self._all_at_once(points, report)
        elif self.executor is not None:
            self._on_workers(points, report)
        else:
            rows = with_common_random_numbers(points, points.device) if self.noisy else points
            for row, point in enumerate(rows):
                if row and time.monotonic() > self.deadline():
                    raise OutOfTime
                report(row, self._outcome(partial(self.f, self.shown(point)), point))

    def submit(self, point: Tensor) -> Future[Any]:
        assert self.executor is not None
        return self.executor.submit(self._for_worker(), self.shown(point))

    def wait(self, futures: Collection[Future[Any]]) -> list[Future[Any]]:
        """Wait until a future is done, and return all that are, in the order given."""
        deadline = self.deadline()
        # On Windows, Ctrl-C cannot break into a wait, so each one is short.
        while not (done := wait(futures, _until(deadline), FIRST_COMPLETED).done) and futures:
            if time.monotonic() >= deadline:
                raise OutOfTime
        return [future for future in futures if future in done]

    def value(self, future: Future[Any], point: Tensor) -> float:
        return self._outcome(lambda: _Seeded.value_of(future.result()), point)

    def value_if_done(self, future: Future[Any], point: Tensor) -> float | None:
        """Return the value if it has arrived, and cancel the call if it has not begun."""
        if not future.cancel() and future.done():
            with contextlib.suppress(Exception):
                return self.value(future, point)
        return None

    def _all_at_once(self, points: Tensor, report: Report) -> None:
        is_start = len(points) == 1 and torch.equal(points[0], self.start)
        try:
            values = self.f(self.shown(points))
        except Exception as error:
            if not (is_start and _is_singular(error)):
                raise
            return report(0, _failed_start(error))
        for row, value in enumerate(read_values(values, len(points))):
            report(row, value)

    def _on_workers(self, points: Tensor, report: Report) -> None:
        assert self.executor is not None
        states, futures = generator_states(points.device), []
        for point in points:
            f = self._for_worker()
            f = _Seeded(f, states, os.getpid()) if self.noisy else f
            futures.append(self.executor.submit(f, self.shown(point)))
        rows = {future: row for row, future in enumerate(futures)}
        try:
            while rows:
                for future in self.wait(rows):
                    row = rows.pop(future)
                    report(row, self.value(future, points[row]))
        finally:
            # Keep the values that have already been computed, even after an exception.
            for future, row in rows.items():
                if (value := self.value_if_done(future, points[row])) is not None:
                    report(row, value)
        results = [future.result() for future in futures if self.noisy and not future.exception()]
        # Leave the generators as if the last call had been made in this process.
        if results and isinstance(results[-1], _Reply):
            set_generator_states(results[-1].states, points.device)

    def _for_worker(self) -> Callable[[Any], Any]:
        if not self.generators:
            return self.f
        return Reseeded(self.f, self.generators, self.seeds.getrandbits(63))

    def _outcome(self, call: Callable[[], Any], point: Tensor) -> float:
        try:
            value = call()
        except Exception as error:
            if not self.tolerant:
                if _is_singular(error) and torch.equal(point, self.start):
                    return _failed_start(error)
                # The exception's class may not allow notes.
                with contextlib.suppress(AttributeError):
                    error.add_note(GO_ON)
                raise
            if isinstance(error, BrokenExecutor) and not isinstance(error, WorkerLost):
                raise InputError(
                    "A worker died, and this executor cannot go on without it. Give workers as a "
                    "number, and a dead one is replaced."
                ) from error
            return Failed.by(error)
        try:
            return as_number(value)
        except InputError as error:
            if not self.tolerant:
                raise
            return Failed.by(error)


def _until(deadline: float) -> float:
    return min(max(0.0, deadline - time.monotonic()), 0.25)


def _is_singular(error: Exception) -> bool:
    """Tell whether an error may belong to one exact point, as 0 does for 1/x."""
    return isinstance(error, ArithmeticError | ValueError) and not isinstance(error, InputError)


def _failed_start(error: Exception) -> Failed:
    failed = Failed.by(error)
    warn(f"f raised at the start ({failed.error}). The search goes on from around that point.")
    return failed


@dataclass
class _Reply:
    value: Any
    states: list[Tensor]


@dataclass
class _Seeded:
    """The user's function, as a worker calls it on a generation's common random numbers.

    Threads share one generator, so in a thread each call draws numbers of its own.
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
