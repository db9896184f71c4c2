"""Find out by playing whether a search on segments has ended at a do-nothing return."""

import statistics
from dataclasses import dataclass, field

import numpy as np

from torchtpa.rollouts.interface import Batch, Outcome
from torchtpa.rollouts.seeds import RANGE, Purpose, episode_seeds
from torchtpa.training.methods.base import Problem, Snapshot
from torchtpa.training.methods.segments.search import Segments
from torchtpa.training.methods.stall import are_sparse
from torchtpa.utils.parameters import Layout
from torchtpa.utils.stateful import Stateful

EPISODES = 5
# A policy is clearly better than the untrained one from this many deviations of that one's returns.
CLEARLY = 4.0
# The two do the same if their returns differ by less than this share of what noise costs.
SAME = 0.2


@dataclass
class Review(Stateful):
    """A few whole episodes of the policy without its noise, beside those of the untrained policy.

    Training returns can mislead either way. Growing noise may hide the policy's progress, and
    shrinking noise may look like progress where the policy only learns to do nothing.
    """

    is_due: bool = False
    stalls: int = 0  # for how many windows in a row the training returns have not risen
    untrained: list[float] = field(default_factory=list)  # the returns of an untrained policy
    level: float | None = None  # the policy's mean return in the last review

    def consider(self, search: Segments) -> None:
        """Decide after a generation whether a review is worth its steps."""
        returns = search.stall.earlier
        if search.closed_a_window and not are_sparse(returns) and not self._has_learnt():
            is_behind = not self.untrained or np.mean(returns) < np.mean(self.untrained)
            self.stalls = self.stalls + 1 if search.stalled else 0
            self.is_due = bool(self.stalls or is_behind)

    def ask(self, problem: Problem, present: Snapshot) -> Batch:
        policy = problem.policy
        weights = Layout.of(policy.network).flatten()
        if problem.settings.init is not None:  # To be level with a trained start is no failure.
            weights = weights * 0
        first = Snapshot(weights, policy.normalizer.moments, 0)
        # These seeds are far from the candidates'.
        seeds = episode_seeds(problem.settings.seed, Purpose.TRAINING, RANGE // 2, EPISODES)
        return (present if self.untrained else first).batch(seeds)

    def tell(self, outcome: Outcome, search: Segments) -> bool:
        """Take the episodes that were asked for. Tell whether segments are getting nowhere."""
        training = search.stall.earlier
        returns = np.where(np.isfinite(outcome.returns), outcome.returns, min(training))
        if not self.untrained:
            self.untrained = returns.tolist()
            self.is_due = bool(self.stalls or np.mean(training) < returns.mean())
            return False
        self.is_due, self.level = False, float(returns.mean())
        cost_of_noise = self.level - statistics.fmean(training)
        does_nothing = np.abs(returns - self.untrained).max() < SAME * cost_of_noise
        # A policy that is worse than the untrained one is often on its way, and gets more time.
        patience = 2 if self.level < statistics.fmean(self.untrained) else 1
        return bool(does_nothing) or (self.stalls >= patience and not self._has_learnt())

    def _has_learnt(self) -> bool:
        if self.level is None or not self.untrained:
            return False
        lead = self.level - statistics.fmean(self.untrained)
        return lead > CLEARLY * statistics.stdev(self.untrained)
