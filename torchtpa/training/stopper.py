"""When a run ends."""

import math
import time
from dataclasses import dataclass

from torchtpa.cmaes.reasons import StopReason
from torchtpa.training.judge import Judge
from torchtpa.training.search import PolicySearch

SCORING_SHARE = 0.2  # of a time limit, the most that is kept back for scoring


@dataclass
class Stopper:
    max_steps: int
    max_generations: int | None
    max_seconds: float | None
    search: PolicySearch
    judge: Judge
    began: float  # by `time.monotonic`, and moved back by the time of earlier resumptions

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def deadline(self) -> float:
        """By `time.time`. A generation that is still under way then is dropped."""
        return time.time() + (self.max_seconds or math.inf) - self.seconds

    @property
    def scoring_deadline(self) -> float:
        """Scoring gets a moment even if training has used all the time."""
        return max(self.deadline, time.time() + max(1.0, (self.max_seconds or 0) / 10))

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
            self.seconds / self._training_seconds(),
        )

    def _training_seconds(self) -> float:
        if self.max_seconds is None or not self.search.env_steps:
            return self.max_seconds or math.inf
        # Twice its steps, for the play-off, and because real episodes may be slower than batches.
        scoring = 2 * self.judge.episodes * self.judge.length * self.seconds / self.search.env_steps
        return max(self.max_seconds - scoring, (1 - SCORING_SHARE) * self.max_seconds)
