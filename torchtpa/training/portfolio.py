"""Which of a run's searches plays the next generation.

By default a run starts on segments. When their returns stall, whole episodes get a turn. Those
keep it for as long as their best candidates earn more than the segments did.
"""

import math
import statistics
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchtpa.cmaes.reasons import StopReason
from torchtpa.cmaes.restarts import IPOP
from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome, Request
from torchtpa.rollouts.seeds import RANGE, Purpose, episode_seeds
from torchtpa.training.config import for_turn_of_episodes
from torchtpa.training.methods.base import (
    Counters,
    GenerationStats,
    Method,
    Problem,
    SearchSpec,
    Snapshot,
)
from torchtpa.training.methods.episodes import Episodes
from torchtpa.training.methods.segments.search import LONG_EPISODE, ROWS, Segments, wanted_rows
from torchtpa.training.methods.stall import are_sparse
from torchtpa.training.methods.subspace import Subspace
from torchtpa.utils.errors import warn
from torchtpa.utils.parameters import Layout
from torchtpa.utils.stateful import Stateful

# Whole episodes lose their turn after this many generations in a row without such a candidate.
MISSES = 3
# The steps of rows that idle during reviews may come to this share of the training steps.
IDLE_SHARE = 0.05
# A review plays this many episodes. The untrained policy plays more, once, since the deviation of
# its returns is the yardstick for the whole run.
EPISODES, UNTRAINED_EPISODES = 5, 10
# A policy is clearly better than the untrained one from this many deviations of that one's returns.
CLEARLY = 4.0
# The two do the same if their returns differ by less than this share of what noise costs.
SAME = 0.2


class Portfolio(Stateful):
    """An algorithm portfolio: the search in progress, and the other one, once it has had a turn."""

    saved = ("run", "restarts", "review", "misses", "next_turn")

    def __init__(self, problem: Problem) -> None:
        self.problem, self.run, s = problem, Counters(), problem.settings
        on_segments = SearchSpec("segment", s.segment_hidden or ())
        self.search = self._begun(SearchSpec("episode") if s.fitness == "episode" else on_segments)
        self.paused: Method | None = None
        self.restarts, self.review, self.misses = IPOP(s.restarts), Review(), 0
        # Whole episodes get no turn before this many steps, since it would cost too large a share.
        self.next_turn = 2 * self._steps_of_episodes() if s.fitness == "auto" else math.inf
        self._put_off_review()
        # This is not saved, so that a run can resume once its task is repaired.
        self.has_met_nan = False
        self.notes: list[str] = []  # what was decided in the present generation

    def ask(self, slots: Callable[[int], int]) -> Request:
        """Return the rollouts to play next: those of a review that is due, or the search's."""
        if self.review.is_due:
            return self.review.ask(self.problem, self.snapshot)
        self._restart_if_due()
        return self.search.ask(self.run, slots)

    def tell(self, result: Any) -> GenerationStats | None:
        """Take the result of those rollouts. Return None if the generation needs more of them."""
        played = self.search
        if self.review.is_due and isinstance(played, Segments):
            self.run.env_steps += result.steps
            played.interrupt()
            self._put_off_review()
            if self.review.tell(result, played):
                turn = SearchSpec("episode", number=1)
                self.paused = self.paused or self._begun(turn, played.moments)
                self._swap("The return has stopped rising, so whole episodes get a turn.")
            return None
        if (stats := played.tell(result, self.run)) is None:
            return None
        self.run.generation += 1
        self.run.env_steps += stats.steps
        self._warn_of_nan(stats)
        if isinstance(self.paused, Segments):
            self._judge_turn(stats)
        elif isinstance(played, Segments) and self.run.env_steps >= self.next_turn:
            self.review.consider(played)
        stats.interruptible &= self.search is played
        stats.notes, self.notes = self.notes + stats.notes, []
        return stats

    def begin_stage(self) -> None:
        """Forget the returns so far, because the curriculum has changed the task."""
        if isinstance(self.paused, Segments):
            self._swap("The task has changed, so segments go on.")
        for search in filter(None, (self.search, self.paused)):
            search.forget_returns()
        self.review = Review()

    @property
    def snapshot(self) -> Snapshot:
        """The present policy of the search in progress."""
        return self.search.finalists(self.run.generation)[0]

    @property
    def finalists(self) -> list[Snapshot]:
        searches = filter(None, (self.search, self.paused))
        return [one for search in searches for one in search.finalists(self.run.generation)]

    @property
    def has_no_usable_return(self) -> bool:
        hopeless = self.search.stop_reason is StopReason.NO_FINITE_VALUE
        return hopeless and self.has_met_nan and not self.restarts.left

    def state_dict(self) -> dict[str, Any]:
        searches = filter(None, (self.search, self.paused))
        return super().state_dict() | {"searches": [search.state_dict() for search in searches]}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        searches = [self._begun(SearchSpec.from_state_dict(s["spec"])) for s in state["searches"]]
        for search, own in zip(searches, state["searches"], strict=True):
            search.load_state_dict(own)
        self.search, self.paused = searches[0], searches[1] if len(searches) > 1 else None
        self.notes = []

    def _begun(self, spec: SearchSpec, moments: Moments | None = None) -> Method:
        kind = Segments if spec.fitness == "segment" else Episodes
        return kind(self.problem, spec, moments or self.problem.policy.normalizer.moments)

    def _steps_of_episodes(self) -> int:
        """Estimate the steps of one generation on whole episodes."""
        s, policy, inputs = self.problem.settings, self.problem.policy, self.problem.inputs
        popsize = for_turn_of_episodes(s, Subspace(policy, inputs, keep_others=True)).popsize
        return (popsize or 0) * min(self.problem.env.limit, LONG_EPISODE)

    def _put_off_review(self) -> None:
        """Space out the reviews on a wide simulator, since most of its rows idle during one."""
        idle_rows = max(0, wanted_rows(self.problem.settings) - ROWS)
        idle_steps = idle_rows * min(self.problem.env.limit, LONG_EPISODE)
        self.next_turn = max(self.next_turn, self.run.env_steps + idle_steps / IDLE_SHARE)

    def _judge_turn(self, stats: GenerationStats) -> None:
        """End the turn of whole episodes if they cannot reach the level of segments."""
        level = self.review.level or 0.0
        stats.on_trial = not stats.mean_return > level
        self.misses = 0 if stats.returns.max(initial=-math.inf) > level else self.misses + 1
        if self.misses >= MISSES or (self.search.stalled and stats.on_trial):
            self.next_turn = 2 * self.run.env_steps
            self._swap(
                f"Whole episodes have not passed a return of {level:.4g}, so segments go on."
            )

    def _swap(self, why: str) -> None:
        assert self.paused is not None
        self.search, self.paused, self.misses = self.paused, self.search, 0
        self.search.interrupt()
        self.notes.append(why)

    def _restart_if_due(self) -> None:
        ended, most = self.search, self.problem.settings.max_popsize or math.inf
        if not (isinstance(ended, Episodes) and ended.stop_reason):
            return
        if following := self.restarts.next(ended.es.popsize):
            spec = replace(ended.spec, number=ended.spec.number + 1)
            self.search = search = Episodes(self.problem, spec, ended.moments)
            search.begin_with(int(min(following[0], most)))
            self.notes.append(f"The search starts again, with a population of {search.es.popsize}.")

    def _warn_of_nan(self, generation: GenerationStats) -> None:
        if generation.met_nan and not self.has_met_nan:
            self.has_met_nan = True
            warn(
                f"The environment gave a NaN or infinite reward or observation in generation "
                f"{self.run.generation}. Candidates that meet one rank last. "
                "This warning is not repeated."
            )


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
        seed = problem.settings.seed
        seeds = episode_seeds(seed, Purpose.TRAINING, RANGE // 2, UNTRAINED_EPISODES)
        return present.batch(seeds[:EPISODES]) if self.untrained else first.batch(seeds)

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
        does_nothing = np.abs(returns - self.untrained[:EPISODES]).max() < SAME * cost_of_noise
        # A policy that is worse than the untrained one is often on its way, and gets more time.
        patience = 2 if self.level < statistics.fmean(self.untrained) else 1
        return bool(does_nothing) or (self.stalls >= patience and not self._has_learnt())

    def _has_learnt(self) -> bool:
        if self.level is None or not self.untrained:
            return False
        lead = self.level - statistics.fmean(self.untrained)
        return lead > CLEARLY * statistics.stdev(self.untrained)
