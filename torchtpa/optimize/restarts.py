"""Which search follows one that has ended, if any, and when its population grows."""

import math
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchtpa.cmaes.arguments import read_whole
from torchtpa.cmaes.internals import Internals
from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.restarts import BIPOP, IPOP
from torchtpa.cmaes.state import resized
from torchtpa.cmaes.strategy import CMAES
from torchtpa.optimize.evaluation.evaluator import Evaluator
from torchtpa.optimize.local_moves import (
    better_scales,
    find_usable_point,
    has_far_bottom,
    is_gain,
    step_to_neighbours,
    sweep,
)
from torchtpa.optimize.strategies import StrategyFactory
from torchtpa.utils.comparing import shows_noise
from torchtpa.utils.errors import TooLarge
from torchtpa.utils.stateful import Stateful
from torchtpa.utils.values import choice, read_value

# A search is hopeless if it lies this many spreads of its recent values above the best value.
HOPELESS = 30
# The search that follows a sweep's gain starts with this share of the first step size.
POLISH = 0.003
STRATEGIES = ("auto", "ipop", "bipop")
# The search from the first point with a value starts with this share of the first step size.
ESCAPED = 0.25
# The search that follows a step to a better integer starts with this share of it.
NEAR = 0.03
# The population grows to at most this many times its first size.
MOST_GROWTH = 8
# Noise is looked for only while so many evaluations are left, as it calls for a final comparison.
ROOM = 6


@dataclass
class AutoRestarts(Stateful):
    """The criteria for an early restart, and for a coordinate search between two restarts."""

    recent: list[list[float]] = field(default_factory=list)  # generations' best and median costs
    is_known: bool = False  # whether they are enough to judge by
    swept_at: float = math.inf  # the best cost when the last sweep began
    has_gained: bool = False  # whether any sweep has gained

    def note(self, lowest: float, median: float, n: int, popsize: int) -> None:
        window = 10 + 3 * n // popsize
        self.recent = [*self.recent, [lowest, median]][-window:]
        self.is_known = len(self.recent) == window

    def forget(self) -> None:
        self.recent, self.is_known = [], False

    def is_hopeless(self, best: float) -> bool:
        """Tell whether the search is settling into a valley that is far worse than the best."""
        if not self.is_known:
            return False
        lowest, highest = min(low for low, _ in self.recent), max(mid for _, mid in self.recent)
        return lowest - best > HOPELESS * (highest - lowest)

    def is_sweep_due(self, best: float) -> bool:
        return is_gain(best, self.swept_at)


class RestartPolicy:
    """A schedule of population sizes, and the cheaper moves that are tried before a restart."""

    def __init__(
        self, restarts: Any, strategy: Any, factory: StrategyFactory, evaluator: Evaluator
    ) -> None:
        strategy = read_value(choice(*STRATEGIES), strategy, "restart_strategy")
        self.factory, self.evaluator = factory, evaluator
        self.allowed, size = read_whole(restarts, "restarts", 0), factory.first_popsize
        self.schedule = IPOP(self.allowed)
        if strategy == "bipop":
            self.schedule = BIPOP(
                self.allowed, first_popsize=size, largest_popsize=size, seed=factory.seed
            )
        # Under noise or constraints, a value alone does not say which search is ahead.
        is_plain = strategy != "auto" or evaluator.noisy or evaluator.g is not None
        self.auto = None if is_plain else AutoRestarts()

    def observe(self, es: CMAES, lowest: float, median: float) -> None:
        """Take in a generation's best and median costs."""
        if self.auto and self.schedule.left and self.schedule.count:
            self.auto.note(lowest, median, len(self.factory.start), es.popsize)

    def is_due(self, es: CMAES) -> bool:
        """Tell whether the search has ended, or is settling far above the best value."""
        is_hopeless = self.auto is not None and self.auto.is_hopeless(self.evaluator.best.cost)
        return bool(es.stop_reason or is_hopeless)

    def next(self, es: CMAES, has_budget: bool) -> CMAES | None:
        """Return the search that follows `es`, or None if there is none."""
        factory, evaluator = self.factory, self.evaluator
        if es.stop_reason and evaluator.best.cost == math.inf:
            start, deviations = factory.start, factory.first_deviations
            if has_budget and find_usable_point(es, evaluator, start, deviations, factory.seed):
                return self._from_best(es, ESCAPED)
            if has_budget or evaluator.failures:
                return None
        if es.stop_reason and step_to_neighbours(es, evaluator):
            return self._from_best(es, NEAR)
        if (factors := self._better_scales(es)) is not None:
            return self._from_best(es, factors)
        if self.auto is not None:
            self.auto.forget()
        if self._sweep_gains(es):
            return self._from_best(es, POLISH)
        if (following := self.schedule.next(es.popsize, es.evaluations)) is None:
            return None
        try:
            return self.make(*following, factory.start)
        except TooLarge:  # The population has outgrown the memory, so keep what was found.
            return None

    def make(self, popsize: int, factor: float | Tensor, start: Tensor) -> CMAES:
        return self.factory.make(self.schedule.count, popsize, factor, start)

    def state_dict(self) -> dict[str, Any]:
        return {
            "bipop": isinstance(self.schedule, BIPOP),
            "restarts": self.schedule.state_dict(),
            "auto": self.auto and self.auto.state_dict(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore the state, with any restarts that this call allows beyond the earlier one's."""
        self.schedule.load_state_dict(state["restarts"])
        more = self.allowed - state["arguments"].get("restarts", self.allowed)
        self.schedule.left = max(0, self.schedule.left + more)
        self.auto = state["auto"] and AutoRestarts(**state["auto"])

    def _from_best(self, es: CMAES, factor: float | Tensor) -> CMAES:
        """Continue from the best point with another step size, without using a restart."""
        self.schedule.count += 1
        return self.make(es.popsize, factor, self.evaluator.best.x)

    def _better_scales(self, es: CMAES) -> Tensor | None:
        """Make sure that a search has not ended merely because some variable's σ was too small."""
        factory, evaluator = self.factory, self.evaluator
        has_ended = es.stop_reason not in (None, StopReason.NO_FINITE_VALUE)
        if not has_ended or evaluator.noisy or factory.space or not factory.has_own_scales:
            return None
        if es.stop_reason is StopReason.DIVERGED:
            goes_on = has_far_bottom(es, evaluator, factory.start)
            return es.deviations / factory.first_deviations if goes_on else None
        return better_scales(es, evaluator, factory.first_deviations)

    def _sweep_gains(self, es: CMAES) -> bool:
        """Vary one variable at a time, and return whether that improved the best point."""
        auto, evaluator, factory = self.auto, self.evaluator, self.factory
        is_due = auto and self.schedule.left and auto.is_sweep_due(evaluator.best.cost)
        if not auto or not is_due or factory.space:
            return False
        auto.swept_at = evaluator.best.cost
        gained = sweep(es, evaluator, factory.first_deviations, auto.has_gained, factory.seed)
        auto.has_gained |= gained
        return gained


class Growth:
    """The rule that doubles the population when a best value has stood for long.

    That value may be noise, which more candidates average out.
    """

    def __init__(self, restarts: RestartPolicy) -> None:
        self.restarts, self.factory, self.evaluator = restarts, restarts.factory, restarts.evaluator
        # This stays None until a stall makes it worth finding out.
        self.is_random = True if self.evaluator.noisy else None

    def applied_to(self, es: CMAES) -> CMAES:
        """Return `es`, or a copy of it with twice the population."""
        if not self._is_due(es):
            return es
        if self.is_random is None and self.evaluator.room() > ROOM:
            best = self.evaluator.best
            again = self.evaluator.score(best.x[None].clone).costs[0]
            self.is_random = shows_noise(best.cost, again)
        if not self.is_random:
            return es
        larger = self.restarts.make(2 * es.popsize, 1, self.factory.start)
        larger.load_state_dict(resized(es.state_dict(), 2 * es.popsize))
        return larger

    def _is_due(self, es: CMAES) -> bool:
        factory, monitor = self.factory, Internals(es).monitor
        # The defaults against noise shrink the mean's steps, which does the same job.
        if factory.options.get("popsize") is not None or factory.resists_noise:
            return False
        has_stood = monitor.record_age and monitor.record_age % max(20, monitor.window // 3) == 0
        has_room = es.popsize < MOST_GROWTH * factory.first_popsize
        return bool(has_stood and has_room and not self.evaluator.must_stop())
