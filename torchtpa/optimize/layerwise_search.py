"""The layerwise search of a module, as the loop drives it."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Any

import torch

from torchtpa.cmaes.reasons import StopReason
from torchtpa.layerwise.strategy import LayerwiseES
from torchtpa.modules.examining import Findings, Noise
from torchtpa.modules.stash import Stash
from torchtpa.optimize.evaluation.checkpoint import refuse_differences
from torchtpa.optimize.history import History
from torchtpa.optimize.play_off import Finalists, affordable_repeats
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Limits, Search
from torchtpa.utils.comparing import mean_costs
from torchtpa.utils.errors import OutOfTime, uninterrupted, warn
from torchtpa.utils.parameters import forget_derived_weights

AVERAGED, AVERAGE_EVERY = 8, 4  # The average rests on about the last 1/8 of the generations.
SMOOTHING = 0.25  # the weight of a generation in the cost that is compared with the target
UNUSABLE_GENERATIONS, JUDGE_EVERY = 10, 200
# With fewer evaluations left than this, the search does not begin.
FEWEST_CALLS = 16


class LayerwiseSearch(Search):
    """A `LayerwiseES` with the average of its means, which noise shakes less than the last one."""

    es: LayerwiseES

    def __init__(
        self,
        es: LayerwiseES,
        finalists: Finalists,
        findings: Findings,
        arguments: dict[str, Any],
        limits: Limits,
    ) -> None:
        """Set up the search. A checkpoint must share the caller's `arguments`."""
        super().__init__(limits, History(None, es.loss.sign), noisy=True)
        self.es, self.loss, self.finalists, self.findings = es, es.loss, finalists, findings
        self.arguments, self.is_exact = arguments, findings.noise is Noise.NONE
        self.processes = self.loss.processes
        averaged = [] if es.is_large else self.loss.parameters
        self.average = [p.detach().to(_at_least_float32(p), copy=True) for p in averaged]
        self.smoothed_cost, self.unusable_for = math.inf, 0
        # The start, the last mean and any average are compared, and then the winner is scored.
        scorings = (3 + bool(self.average)) * self.processes.size
        self.repeats = affordable_repeats(self.budget - self.evaluations, scorings)
        if self.is_exact and not self.loss.statistics.buffers:
            self.repeats = min(1, self.repeats)
        self.budget -= scorings * self.repeats
        self.final_calls = scorings, scorings * self.repeats
        # The loss's state and count of calls at the end of the last generation, for a checkpoint.
        self.between: tuple[dict[str, Any], int] | None = None
        self.last_mean: Stash | None = None  # set once other weights are being tried

    @property
    def evaluations(self) -> int:
        return self.es.evaluations

    @property
    def best_cost(self) -> float:
        return self.es.best_cost

    @property
    def attained_cost(self) -> float:
        return max(self.median_cost, self.smoothed_cost)

    def begin(self) -> None:
        super().begin()
        has_room = self.budget - self.evaluations >= FEWEST_CALLS * self.processes.size
        if has_room or self.es.waiting_state:
            self.es.prepare(self.findings, self.arguments["noisy"])
        if self.between is not None:
            self.loss.load_state_dict(self.between[0])

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with self.processes.failing_together():
            yield

    def stop_reason(self) -> StopReason | None:
        return next(filter(None, self.processes.gathered(self.at_limit() or self._own_end())), None)

    def agreed(self, stops: bool) -> bool:
        return any(self.processes.gathered(stops))

    def step(self) -> list[float]:
        played = self.es.play(self._check_time)
        with uninterrupted():
            costs = self.es.update(*played)
            count = self.es.generation
            if self.average and (count <= AVERAGED * AVERAGE_EVERY or count % AVERAGE_EVERY == 0):
                share = min(1.0, AVERAGED * AVERAGE_EVERY / count)
                for average, mean in zip(self.average, self.loss.parameters, strict=True):
                    average.lerp_(mean.to(average), share)
            if self.checkpoint is not None:
                self.between = self.loss.state_dict(), self.loss.count
        return costs

    def record(self, costs: list[float]) -> None:
        super().record(costs)
        self.unusable_for = 0 if min(costs) < math.inf else self.unusable_for + 1
        share = SMOOTHING if math.isfinite(self.smoothed_cost + self.median_cost) else 1.0
        earlier = (1 - share) * self.smoothed_cost if share < 1 else 0.0
        self.smoothed_cost = earlier + share * self.median_cost

    def save(self, now: bool) -> None:
        if self.between is not None:
            super().save(now)

    def conclude(self, reason: StopReason) -> Result:
        """Leave the best of the start, the average and the last mean in the parameters."""
        self.save(now=True)
        if self.processes.is_broken:  # Ctrl-C has reached one of them.
            return self.result(reason)
        if not self.generations and reason is StopReason.BUDGET:
            warn("The budget ended before the first generation, so the module is as it was.")
        if not self.repeats:
            self.finalists.restore_start()
            cost = float(mean_costs(self.findings.costs[None]))
            return self._result(reason, self.finalists.stashes[0], self.sign * cost)
        if self.average:
            self.finalists.add(self.average)
        self.last_mean = self.finalists.add()
        chosen = self.finalists.choose(not self.is_exact, self.repeats, self.limits.deadline)
        return self._result(reason, *chosen)

    def result(self, reason: StopReason) -> Result:
        mean = self.last_mean or Stash(self.loss.parameters)
        mean.restore()
        return self._result(reason, mean, self.sign * self.smoothed_cost)

    def state_dict(self) -> dict[str, Any]:
        assert self.between is not None
        return {
            "method": "layerwise",
            "arguments": self.arguments | {"seed": self.es.seed},
            "strategy": self.es.state_dict() | {"evaluations": self.between[1]},
            "loss": self.between[0],
            "mean": [p.detach() for p in self.loss.parameters],
            "average": self.average,
            "counts": [self.generations, self.median_cost, self.smoothed_cost, self.unusable_for],
            "history": self.history.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        refuse_differences({"method": state["method"] != "layerwise"})
        # A seed that is left out means the checkpoint's.
        if self.arguments["seed"] is None:
            self.arguments["seed"] = state["arguments"]["seed"]
        stored = state["arguments"].items()
        refuse_differences({name: self.arguments[name] != own for name, own in stored})
        self.es.load_state_dict(state["strategy"])
        for parameter, stored in zip(self.loss.parameters, state["mean"], strict=True):
            parameter.detach().copy_(stored)
        forget_derived_weights()
        for average, stored in zip(self.average, state["average"], strict=False):
            average.copy_(stored)
        self.generations, self.median_cost, self.smoothed_cost, self.unusable_for = state["counts"]
        self.history.load_state_dict(state["history"])
        self.between = state["loss"], self.loss.count

    def _result(self, reason: StopReason, weights: Stash, f: float) -> Result:
        x = weights if self.es.is_large else weights.flat()
        return Result(
            x=x,
            f=f,
            mean=x,
            evaluations=self.evaluations,
            generations=self.generations,
            stop_reason=reason,
            gaining=self.is_gaining(reason),
            history=self.history.columns(self.es, self.evaluations, self.best_cost),
            method="layerwise",
        )

    def _own_end(self) -> StopReason | None:
        """End a search that has no room or no usable loss, or no budget and no more gains."""
        if not self.es.groups or self.evaluations + self.es.next_calls > self.budget:
            return StopReason.BUDGET
        if self.unusable_for >= UNUSABLE_GENERATIONS:
            return StopReason.NO_FINITE_VALUE
        if self.limits.has_budget or not self.generations or self.generations % JUDGE_EVERY:
            return None
        return None if self.is_gaining(StopReason.BUDGET) else StopReason.STAGNATED

    def _check_time(self) -> None:
        # Several processes look at the clock together, between generations.
        has_clock = self.processes.size == 1 and self.limits.seconds < math.inf
        if has_clock and time.monotonic() > self.deadline:
            raise OutOfTime


def _at_least_float32(parameter: torch.Tensor) -> torch.dtype:
    return torch.promote_types(parameter.dtype, torch.float32)
