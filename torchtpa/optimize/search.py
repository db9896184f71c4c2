"""The loop behind `minimize` and `optimize_module`, and what it asks of a search."""

import contextlib
import math
import statistics
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torchtpa.cmaes.arguments import read_whole
from torchtpa.cmaes.reasons import StopReason
from torchtpa.optimize.evaluation.checkpoint import Checkpoint
from torchtpa.optimize.history import History, Strategy
from torchtpa.optimize.result import Result, attach
from torchtpa.utils.errors import OutOfTime
from torchtpa.utils.storage import reading
from torchtpa.utils.values import number, read_value

# A callback gets each generation's costs. It stops the search by returning True.
Callback = Callable[["Search", list[float]], bool | None]
# At most this share of the time is kept for a final comparison with repeats.
FINAL_SHARE = 0.1


@dataclass(frozen=True)
class Limits:
    """The caller's limits on a search. One that was not given is infinite, or None."""

    evaluations: float
    seconds: float
    deadline: float  # by `time.monotonic`
    target: float | None

    @classmethod
    def read(cls, max_evals: Any, max_seconds: Any, target: Any) -> "Limits":
        """Check the caller's arguments, and start the clock."""
        most = math.inf if max_evals is None else read_whole(max_evals, "max_evals", 1)
        seconds = math.inf
        if max_seconds is not None:
            seconds = read_value(number(0, above=True), max_seconds, "max_seconds")
        goal = None if target is None else read_value(number(), target, "target")
        return cls(most, seconds, time.monotonic() + seconds, goal)

    @property
    def has_budget(self) -> bool:
        return min(self.evaluations, self.seconds) < math.inf


class Search(ABC):
    """A search as the loop and the callbacks see it.

    It minimises a *cost*, which is the objective's value, negated if the caller maximises.
    """

    es: Strategy
    checkpoint: Checkpoint | None = None

    def __init__(self, limits: Limits, history: History, noisy: bool) -> None:
        self.limits, self.history, self.sign, self.noisy = limits, history, history.sign, noisy
        # Evaluations that are kept for the end are taken off this later.
        self.budget = limits.evaluations
        self.generations, self.median_cost = 0, math.inf  # the median is of the last generation
        self.final_calls = 0, 0  # the fewest and the most that `conclude` would like to make
        self.began = time.monotonic(), 0  # the time, and the evaluations until then

    @property
    @abstractmethod
    def evaluations(self) -> int: ...

    @property
    @abstractmethod
    def best_cost(self) -> float: ...

    @property
    def attained_cost(self) -> float:
        """The cost that is compared with the target. One noisy value would prove nothing."""
        return self.median_cost if self.noisy else self.best_cost

    @abstractmethod
    def step(self) -> list[float] | None:
        """Ask, evaluate and tell. Return the generation's costs, or None if it is unfinished."""

    @abstractmethod
    def result(self, reason: StopReason) -> Result:
        """Return what has been found so far, without calling the objective."""

    @abstractmethod
    def conclude(self, reason: StopReason) -> Result:
        """Return the result, after any final comparison of the candidates for it."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: dict[str, Any]) -> None: ...

    def begin(self) -> None:
        """Do whatever must precede the first generation."""
        self.began = time.monotonic(), self.evaluations

    def restart_if_due(self) -> bool:
        """Start again if that is due. Return whether the stop conditions need another look."""
        return False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Surround the loop, however it ends."""
        self.save(now=True)
        yield

    def stop_reason(self) -> StopReason | None:
        return self.at_limit()

    def at_limit(self) -> StopReason | None:
        """Check the target and the budgets, which may also end a generation in its middle."""
        target, has_begun = self.limits.target, self.evaluations > 0
        if has_begun and target is not None and self.attained_cost <= self.sign * target:
            return StopReason.TARGET
        is_late = has_begun and self.limits.seconds < math.inf and time.monotonic() > self.deadline
        return StopReason.BUDGET if self.evaluations >= self.budget or is_late else None

    def agreed(self, stops: bool) -> bool:
        """Tell whether a callback has asked to stop, in any process of the search."""
        return stops

    def record(self, costs: list[float]) -> None:
        """Count a finished generation, and add it to the history."""
        self.generations += 1
        self.median_cost = statistics.median_low(costs)
        self.history.add(
            self.es, self.generations, self.evaluations, self.best_cost, self.median_cost
        )

    def is_gaining(self, reason: StopReason) -> bool | None:
        """Tell whether a search that used its budget was still improving."""
        if reason is not StopReason.BUDGET:
            return None
        return self.history.is_gaining(self.evaluations, self.best_cost, self.noisy)

    def resume(self, checkpoint: Checkpoint) -> bool:
        """Keep this checkpoint from now on. Return whether it held a search."""
        self.checkpoint = checkpoint
        if checkpoint.stored is not None:
            with reading(checkpoint.path):
                self.load_state_dict(checkpoint.stored)
        return checkpoint.stored is not None

    def save(self, now: bool) -> None:
        """Write the checkpoint, if there is one: at once, or else if enough time has passed."""
        if self.checkpoint is not None:
            self.checkpoint.save(self.state_dict, self.evaluations, now)

    @property
    def deadline(self) -> float:
        """The time at which generations must end, so that the final comparison still fits."""
        (since, before), (fewest, most) = self.began, self.final_calls
        each = (time.monotonic() - since) / max(1, self.evaluations - before)
        kept = max(fewest * each, min(most * each, FINAL_SHARE * self.limits.seconds))
        return self.limits.deadline - kept * (self.evaluations > before)


def run(search: Search, callbacks: Sequence[Callback]) -> Result:
    """Run a search to its end. Every way of ending passes through here.

    An exception from the objective or a callback gets what had been found, as its `result`.
    """
    reason = StopReason.INTERRUPTED
    try:
        with contextlib.suppress(KeyboardInterrupt), search.running():
            reason = _loop(search, callbacks)
        return search.conclude(reason)
    except KeyboardInterrupt:
        return search.result(StopReason.INTERRUPTED)
    except Exception as error:
        attach(error, search.result(StopReason.INTERRUPTED))
        raise


def _loop(search: Search, callbacks: Sequence[Callback]) -> StopReason:
    with contextlib.suppress(OutOfTime):
        search.begin()
        while (reason := search.stop_reason()) is None:
            if search.restart_if_due():
                continue
            if (costs := search.step()) is None:
                continue
            search.record(costs)
            answers = [callback(search, costs) for callback in callbacks]
            stops = search.agreed(any(answers))
            search.save(now=stops)
            if stops:
                return StopReason.CALLBACK
        return reason
    return StopReason.BUDGET
