"""When a run ends."""

import math
import time
from dataclasses import dataclass, field

from torchtpa.cmaes.reasons import StopReason
from torchtpa.training.judge import Judge
from torchtpa.training.search import PolicySearch


@dataclass
class Stopper:
    max_steps: int
    max_generations: int | None
    max_seconds: float | None
    search: PolicySearch
    judge: Judge
    began: float = field(default_factory=time.monotonic)

    @property
    def seconds(self) -> float:
        """Over all resumptions."""
        return time.monotonic() - self.began

    @seconds.setter
    def seconds(self, spent: float) -> None:
        self.began = time.monotonic() - spent

    def reason(self) -> StopReason | None:
        if self.search.in_generation:
            return None
        if self.judge.reached_target:
            return StopReason.TARGET
        if self.search.has_no_usable_return:
            return StopReason.NO_FINITE_VALUE
        return StopReason.BUDGET if self.budget_used() >= 1 else None

    def budget_used(self) -> float:
        return max(
            self.search.env_steps / self.max_steps,
            self.search.generation / (self.max_generations or math.inf),
            self.seconds / (self.max_seconds or math.inf),
        )
