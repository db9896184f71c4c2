"""The loop behind `minimize` and `optimize_module`: budget, target, restarts and callback."""

import contextlib
import math
import os
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.inputs import read_whole
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.optimize.watchers import open_watchers

RESTART_STRIDE = 1_000_003  # so that a restart does not replay the next seed's numbers
MOST_REPEATS = 10  # of a noisy score

# Appends the values of points (k, n) to a list as they come, so that an exception loses none.
Evaluate = Callable[[Tensor, list[float]], None]


@dataclass(frozen=True)
class Result:
    """The outcome of `minimize` or `optimize_module`.

    Attributes:
        x: the best point evaluated, the start and all restarts included. With `noisy`, `mean`.
        f: its value, or with `noisy` the average of some fresh ones. Infinite, if none was usable.
        mean: that of the search which ended best: the better answer when values are noisy.
    """

    x: Any
    f: float
    mean: Any
    evaluations: int
    generations: int
    stop_reason: StopReason


class Search:
    def __init__(
        self,
        start: Tensor,
        sigma: Any,
        max_evals: int | None,
        target: float | None,
        restarts: int,
        noisy: bool,
        options: dict[str, Any],
    ) -> None:
        if target is not None and (not isinstance(target, Real) or math.isnan(target)):
            raise InputError(f"target must be a number or None, not {target!r}.")
        self.start, self.sigma, self.noisy, self.options = start, sigma, noisy, options
        self.budget = math.inf if max_evals is None else read_whole(max_evals, "max_evals", 1)
        self.restarts = read_whole(restarts, "restarts", 0)
        self.sign = -1.0 if options.get("maximize") else 1.0
        self.target = None if target is None else self.sign * target
        self.es = CMAES(start, sigma, **options)
        self.best_x, self.best_cost = start.clone(), math.inf
        self.level = math.inf  # the median cost of this search's last generation
        self.earlier: tuple[float, Tensor] | None = (
            None  # the same for the best before, and its mean
        )
        self.evaluations = self.generations = 0

        # With noise, the start and each search's mean play off, and the winner is scored afresh.
        scorings = (3 + bool(self.restarts)) * noisy
        self.repeats = int(min(MOST_REPEATS, max(1, self.budget / 200))) * (self.budget > scorings)
        self.budget -= scorings * self.repeats

    def run(
        self,
        evaluate: Evaluate,
        callback: Callable[[CMAES], Any] | None,
        logdir: str | os.PathLike[str] | None,
        progress: bool,
        score_start: bool = False,
    ) -> Result:
        """An exception from `evaluate` or `callback` gets what had been found, as its `result`."""
        reason = StopReason.INTERRUPTED
        try:
            with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
                watchers = open_watchers(stack, logdir, progress, self.budget)
                if score_start:
                    self._score_start(evaluate)
                reason = self._search(evaluate, callback, watchers)
            if self.noisy and self.repeats:
                with contextlib.suppress(KeyboardInterrupt):
                    return self._play_off(evaluate, reason)
                reason = StopReason.INTERRUPTED
        except Exception as error:
            with contextlib.suppress(AttributeError):  # its class may not allow attributes
                error.result = self._result(StopReason.INTERRUPTED)  # type: ignore[attr-defined]
                error.add_note("What the search had found is in this exception's `result`.")
            raise
        return self._result(reason)

    def record(self, values: list[float], point: Callable[[int], Tensor]) -> None:
        """Count these evaluations, and keep `point(row)` if a row is the best so far."""
        self.evaluations += len(values)
        costs = self._costs(values)
        if min(costs, default=math.inf) < self.best_cost:
            self.best_x, self.best_cost = point(costs.index(min(costs))), min(costs)

    def _score_start(self, evaluate: Evaluate) -> None:
        values: list[float] = []
        try:
            evaluate(self.start[None].clone(), values)
        except InputError:
            raise
        except (ArithmeticError, ValueError):
            values.append(math.nan)  # a start may be singular, as 0 is for 1/x
        self.record(values, lambda row: self.start.clone())

    def _search(
        self, evaluate: Evaluate, callback: Callable[[CMAES], Any] | None, watchers: list[Any]
    ) -> StopReason:
        while (reason := self._outside_reason()) is None:
            values = self._generation(evaluate)
            if values is None:
                continue
            for watch in watchers:
                watch(self.es, values, self.sign * self.best_cost, self.evaluations)
            if callback is not None and callback(self.es):
                return StopReason.CALLBACK
            if self.es.stop_reason and not self._outside_reason() and not self._restart():
                return self.es.stop_reason
        return reason

    def _generation(self, evaluate: Evaluate) -> list[float] | None:
        """One generation's values, or None if the budget or the target cuts it short."""
        es, begun = self.es, self.es.generation
        seen: list[float] = []
        while es.generation == begun:
            if self._outside_reason():
                return None
            points = es.ask()
            values: list[float] = []
            count = int(min(len(points), self.budget - self.evaluations))
            try:
                evaluate(points[:count], values)
            finally:
                # Asked again, because the objective may have changed the points in place.
                self.record(values, lambda row: es.ask()[row].clone())
            if count < len(points):
                return None
            es.tell(values)
            seen += values
        self.generations += 1
        self.level = statistics.median_low(self._costs(seen))
        return seen

    def _outside_reason(self) -> StopReason | None:
        reached = self.level if self.noisy else self.best_cost  # one lucky value proves nothing
        if self.target is not None and self.evaluations and reached <= self.target:
            return StopReason.TARGET
        return StopReason.BUDGET if self.evaluations >= self.budget else None

    def _restart(self) -> bool:
        """IPOP: from the start again, with twice the population."""
        if not self.restarts:
            return False
        options: dict[str, Any] = self.options | {"popsize": 2 * self.es.popsize}
        if options.get("seed") is not None:
            options["seed"] += RESTART_STRIDE
        try:
            es = CMAES(self.start, self.sigma, **options)
        except InputError:  # the population has outgrown the memory; keep what was found
            return False
        self.earlier, self.level = self._best_end(), math.inf
        self.es, self.options, self.restarts = es, options, self.restarts - 1
        return True

    def _best_end(self) -> tuple[float, Tensor]:
        if self.earlier is not None and self.earlier[0] <= self.level:
            return self.earlier
        return self.level, self.es.mean

    def _play_off(self, evaluate: Evaluate, reason: StopReason) -> Result:
        def average_costs(points: Tensor) -> list[float]:
            values: list[float] = []
            for _ in range(self.repeats):
                evaluate(points.clone(), values)
            self.evaluations += len(values)
            columns = (self._costs(values[row :: len(points)]) for row in range(len(points)))
            usable = ([c for c in column if c < math.inf] for column in columns)
            return [statistics.fmean(costs or [math.inf]) for costs in usable]

        means = [self.es.mean] if self.earlier is None else [self.es.mean, self.earlier[1]]
        finalists = torch.stack([*means, self.start])
        costs = average_costs(finalists)
        winner = finalists[costs.index(min(costs))]
        f = self.sign * average_costs(winner[None])[0]
        return Result(winner.clone(), f, winner.clone(), self.evaluations, self.generations, reason)

    def _result(self, reason: StopReason) -> Result:
        (level, mean), counts = self._best_end(), (self.evaluations, self.generations)
        if self.noisy and self.generations:  # with no chance to score the mean
            return Result(mean.clone(), self.sign * level, mean, *counts, reason)
        return Result(self.best_x, self.sign * self.best_cost, mean, *counts, reason)

    def _costs(self, values: list[float]) -> list[float]:
        return [math.inf if math.isnan(value) else self.sign * value for value in values]
