"""The loop behind `minimize` and `optimize_module`: budget, target, restarts and callback."""

import contextlib
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from torch import Tensor

from torchtpa.cmaes.inputs import read_values, read_whole
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.strategy import CMAES
from torchtpa.errors import InputError
from torchtpa.optimize.watchers import open_watchers

RESTART_STRIDE = 1_000_003  # so that a restart does not replay the next seed's numbers


@dataclass(frozen=True)
class Result:
    """The outcome of `minimize` or `optimize_module`.

    Attributes:
        x: the best point evaluated, over all restarts. The start, if no value was usable.
        f: its value. Infinite, if no value was usable.
        mean: the last search's mean: the better answer when values are noisy.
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
        options: dict[str, Any],
    ) -> None:
        if target is not None and (not isinstance(target, Real) or math.isnan(target)):
            raise InputError(f"target must be a number or None, not {target!r}.")
        self.start, self.sigma, self.options = start, sigma, options
        self.budget = math.inf if max_evals is None else read_whole(max_evals, "max_evals", 1)
        self.restarts = read_whole(restarts, "restarts", 0)
        self.sign = -1.0 if options.get("maximize") else 1.0
        self.target = None if target is None else self.sign * target
        self.es = CMAES(start, sigma, **options)
        self.best_x, self.best_cost = start.clone(), math.inf
        self.evaluations = self.generations = 0

    def run(
        self,
        evaluate: Callable[[Tensor], Any],
        callback: Callable[[CMAES], Any] | None,
        logdir: str | os.PathLike[str] | None,
        progress: bool,
    ) -> Result:
        with contextlib.ExitStack() as stack:
            watchers = open_watchers(stack, logdir, progress, self.budget)
            try:
                while (reason := self._outside_reason()) is None:
                    values = self._generation(evaluate)
                    if values is None:
                        continue
                    for watch in watchers:
                        watch(self.es, values, self.sign * self.best_cost, self.evaluations)
                    if callback is not None and callback(self.es):
                        reason = StopReason.CALLBACK
                        break
                    if self.es.stop_reason and not self._outside_reason() and not self._restart():
                        reason = self.es.stop_reason
                        break
            except KeyboardInterrupt:
                reason = StopReason.INTERRUPTED
        best_f = self.sign * self.best_cost
        return Result(self.best_x, best_f, self.es.mean, self.evaluations, self.generations, reason)

    def record(self, values: list[float], point: Callable[[int], Tensor]) -> None:
        """Count these evaluations, and keep `point(row)` if a row is the best so far."""
        self.evaluations += len(values)
        costs = [math.inf if math.isnan(value) else self.sign * value for value in values]
        if min(costs) < self.best_cost:
            self.best_x, self.best_cost = point(costs.index(min(costs))), min(costs)

    def _generation(self, evaluate: Callable[[Tensor], Any]) -> list[float] | None:
        """One generation's values, or None if the budget or the target cuts it short."""
        es, begun = self.es, self.es.generation
        seen: list[float] = []
        while es.generation == begun:
            if self._outside_reason():
                return None
            points = es.ask()
            count = int(min(len(points), self.budget - self.evaluations))
            values = read_values(evaluate(points[:count]), count)
            if count < len(points):
                # Asked again, because the objective may have changed the points in place.
                self.record(values, lambda row: es.ask()[row].clone())
                return None
            es.tell(values)
            self.record(values, lambda row: es.best_x)  # type: ignore[arg-type, return-value]
            seen += values
        self.generations += 1
        return seen

    def _outside_reason(self) -> StopReason | None:
        if self.target is not None and self.evaluations and self.best_cost <= self.target:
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
            self.es = CMAES(self.start, self.sigma, **options)
        except InputError:  # the population has outgrown the memory; keep what was found
            return False
        self.options, self.restarts = options, self.restarts - 1
        return True
