"""The layerwise search of a module, as the loop drives it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtpa.cmaes.reasons import StopReason
from torchtpa.layerwise.strategy import LayerwiseES
from torchtpa.optimize.evaluation.checkpoint import refuse_differences
from torchtpa.optimize.history import History
from torchtpa.optimize.noise.play_off import affordable_repeats, play_off
from torchtpa.optimize.result import Result
from torchtpa.optimize.search import Limits, Search
from torchtpa.utils.errors import OutOfTime, warn
from torchtpa.utils.generators import generator_states, set_generator_states

AVERAGED, AVERAGE_EVERY = 8, 4  # The average rests on about the last 1/8 of the generations.
# The average, the last mean and the start are each scored, and then the winner once more.
SCORINGS = 4
SMOOTHING = 0.25  # the weight of a generation in the cost that is compared with the target
UNUSABLE_GENERATIONS, JUDGE_EVERY = 10, 200


class LayerwiseSearch(Search):
    """A `LayerwiseES` with the average of its means, which noise shakes less than the last one."""

    es: LayerwiseES

    def __init__(self, es: LayerwiseES, loss: Callable[[], Any], limits: Limits) -> None:
        super().__init__(limits, History(None, es.passes.sign), noisy=True)
        self.es, self.loss = es, loss
        self.start = [p.detach().clone() for p in es.weights.parameters]
        self.average = [mean.clone() for mean in es.weights.means]
        self.smoothed_cost, self.unusable_for = math.inf, 0
        self.repeats = affordable_repeats(self.budget, SCORINGS)
        self.budget -= SCORINGS * self.repeats
        self.final_calls = SCORINGS, SCORINGS * self.repeats
        self.stop_conditions += [_has_no_room, _has_stopped_learning]
        # A checkpoint's generator states are kept here until the search goes on.
        self.generators: list[Tensor] | None = None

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
        if self.budget - self.evaluations >= 10 or self.es.waiting_state:
            self.es.prepare(self.loss)
        if self.generators is not None:
            set_generator_states(self.generators, self.es.passes.device)
        self.generators = None

    def step(self) -> list[float]:
        costs = self.es.step(self.loss, self._check_time)
        if (count := self.es.generation) <= AVERAGED * AVERAGE_EVERY or count % AVERAGE_EVERY == 0:
            share = min(1.0, AVERAGED * AVERAGE_EVERY / count)
            for average, mean in zip(self.average, self.es.weights.means, strict=True):
                average.lerp_(mean, share)
        return costs

    def record(self, costs: list[float]) -> None:
        super().record(costs)
        self.unusable_for = 0 if min(costs) < math.inf else self.unusable_for + 1
        share = SMOOTHING if math.isfinite(self.smoothed_cost + self.median_cost) else 1.0
        earlier = (1 - share) * self.smoothed_cost if share < 1 else 0.0
        self.smoothed_cost = earlier + share * self.median_cost

    def conclude(self, reason: StopReason) -> Result:
        """Leave the best of the average, the last mean and the start in the parameters."""
        es, passes = self.es, self.es.passes
        if reason is not StopReason.INTERRUPTED:
            self.save(now=True)
        if not self.generations and reason is StopReason.BUDGET:
            warn("The budget ended before the first generation, so the module is as it was.")
        if not self.repeats:
            self.average = self.start
            return self.result(reason)
        for block in es.blocks:  # This frees the memory for a copy of the last mean.
            block.direction = block.direction.new_zeros(()).expand_as(block.direction)
        finalists = [self.start, self.average, [mean.clone() for mean in es.weights.means]]
        passes.loss = self.loss

        def score(indices: list[int]) -> list[float]:
            rewind, costs = passes.rewinder(), []
            for index in indices:
                rewind()
                es.weights.set(finalists[index])
                costs.append(float(passes.plain().mean().nan_to_num(math.inf, math.inf)))
            return costs

        winner, cost = play_off(score, len(finalists), self.repeats, self.limits.deadline)
        self.average = finalists[winner]
        finalists.clear()
        return replace(self.result(reason), f=self.sign * cost)

    def result(self, reason: StopReason) -> Result:
        pairs = zip(self.average, self.es.weights.parameters, strict=True)
        x = torch.cat([part.to(self.es.passes.device, p.dtype).flatten() for part, p in pairs])
        return Result(
            x=x,
            f=self.sign * self.smoothed_cost,
            mean=x,
            evaluations=self.evaluations,
            generations=self.generations,
            stop_reason=reason,
            gaining=self.is_gaining(reason),
            history=self.history.columns(self.es, self.evaluations, self.best_cost),
            method="layerwise",
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "method": "layerwise",
            "sign": self.sign,
            "strategy": self.es.state_dict(),
            "mean": self.es.weights.means,
            "average": self.average,
            "counts": [self.generations, self.median_cost, self.smoothed_cost, self.unusable_for],
            "history": self.history.state_dict(),
            "generators": self.generators or generator_states(self.es.passes.device),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        refuse_differences({"method": state["method"] != "layerwise"})
        refuse_differences({"maximize": state["sign"] != self.sign})
        self.es.load_state_dict(state["strategy"])
        self.es.weights.set(state["mean"])
        for average, stored in zip(self.average, state["average"], strict=True):
            average.copy_(stored)
        self.generations, self.median_cost, self.smoothed_cost, self.unusable_for = state["counts"]
        self.history.load_state_dict(state["history"])
        self.generators = state["generators"]

    def _check_time(self) -> None:
        if self.limits.seconds < math.inf and time.monotonic() > self.deadline:
            raise OutOfTime


def _has_no_room(search: Any) -> StopReason | None:
    fits = search.es.groups and search.evaluations + search.es.next_calls <= search.budget
    return None if fits else StopReason.BUDGET


def _has_stopped_learning(search: Any) -> StopReason | None:
    """End a search whose losses are all unusable, or one without a budget that gains no more."""
    if search.unusable_for >= UNUSABLE_GENERATIONS:
        return StopReason.NO_FINITE_VALUE
    if search.limits.has_budget or not search.generations or search.generations % JUDGE_EVERY:
        return None
    return None if search.is_gaining(StopReason.BUDGET) else StopReason.STAGNATED
