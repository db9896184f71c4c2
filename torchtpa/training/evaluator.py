"""Evaluate the search mean, choose the policy to hand over, and score it without bias."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchtpa.rollouts.interface import Outcome, Scorer
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.score import Score
from torchtpa.settings.schema import Settings
from torchtpa.training.methods.base import GenerationStats, Snapshot
from torchtpa.utils.errors import OutOfTime
from torchtpa.utils.stateful import Stateful

SHORTLIST = 4
GRACE_SECONDS = 3.0
# A mean must clear the target by this many standard errors, so that fresh episodes will agree.
MARGIN = 3.0
# Failed confirmations may cost this many episodes for each doubling of the generations.
ALLOWANCE = 50


class Evaluator(Stateful):
    """Periodic evaluation and model selection, on seeds that training never plays."""

    saved = (
        *("confirmed", "seeds_used", "check_steps", "confirm_steps", "confirm_episodes"),
        *("length", "steps", "last_return"),
    )

    rows = 0  # the number of rows, if the simulator steps them all however few are wanted

    def __init__(self, s: Settings, rollouts: Scorer, share: float, start: Snapshot | None) -> None:
        """Set up the evaluator. Periodic evaluation may cost `share` of the training steps."""
        self.settings, self.rollouts, self.share = s, rollouts, share
        self.target, self.episodes = math.inf if s.target is None else s.target, s.eval_episodes
        self.start = start  # the user's own policy, which the result must not fall below
        # Under `cvar`, it takes this many episodes for one to lie in the worst share.
        self.per_tail = round(1 / s.cvar) if s.cvar else 0
        self.deadline = math.inf  # a time on the clock of `time.time`
        self.shortlist: list[tuple[Snapshot, Score]] = []  # best first
        self.confirmed = -math.inf  # a return that the shortlist's first is known to reach
        self.seeds_used = self.check_steps = self.confirm_steps = self.confirm_episodes = 0
        self.length = 1.0  # the steps of an episode, as last seen
        self.last_return: float | None = None  # the return in the latest evaluation
        self.steps = 0  # all that evaluation has taken
        self.reported_returns = np.empty(0)  # each episode's return in the final score

    @property
    def _fewest(self) -> int:
        """The fewest episodes of a periodic evaluation."""
        return max(3, 2 * self.per_tail)

    @property
    def reached_target(self) -> bool:
        return self.confirmed > -math.inf and self.confirmed >= self.target

    @property
    def best(self) -> Snapshot | None:
        return self.shortlist[0][0] if self.shortlist else None

    def start_over(self, rollouts: Scorer) -> None:
        """Switch to another task, on which no return has been confirmed yet."""
        self.rollouts, self.confirmed = rollouts, -math.inf

    def check_start(self) -> None:
        """Evaluate the starting policy, so that even an interrupted run ends with nothing worse."""
        if self.start is not None and not self.shortlist:
            self._enter(self.start, self._score(self.start, self._fresh_seeds(self._fewest)))

    def check(self, snapshot: Snapshot, env_steps: int, played: GenerationStats) -> Score | None:
        """Evaluate if it is time to, or if the best candidates were at the target."""
        if self.steps and not played.interruptible:
            return None
        score, estimate = None, -math.inf if self.settings.cvar else played.top_quartile_return
        if self.check_steps <= self.share * env_steps:
            # As a run grows, its budget goes half into more checks and half into better ones.
            episodes = min(round(math.sqrt(self.share * env_steps / self.length)), 32)
            episodes = max(episodes if self.steps else 0, self._fewest, min(self.rows, 256))
            seeds = self._fresh_seeds(episodes)
            outcome = self._play(snapshot, seeds)
            self.check_steps += self._cost(outcome)
            score = Score.of(outcome.returns, self.settings.cvar)
            estimate = score.objective[0]
        # Failed confirmations get a share of their own, and an allowance for runs so short that
        # one costs more than all their training.
        allowance = ALLOWANCE * (1 + math.log2(snapshot.generation))
        affordable = (
            self.confirm_episodes < allowance or self.confirm_steps <= self.share * env_steps
        )
        if estimate >= self.target and affordable:
            score = self._confirm(snapshot)
        if score is not None:
            self.last_return = score.mean
            self._enter(snapshot, score)
        return score

    def choose(self, latest: list[Snapshot], env_steps: int) -> Snapshot:
        """Choose the final policy.

        A few episodes flatter some, so the best compete on common seeds.
        """
        if self.reached_target:
            return self.shortlist[0][0]
        others = [c for c, _ in self.shortlist if 0 < c.generation != latest[0].generation]
        budget = self.share * env_steps / self.length
        finalists = [*latest, *others[: max(1, int(budget / 8) - len(latest))]]
        finalists += [self.start] if self.start else []
        if len(finalists) == 1:
            return finalists[0]
        seeds = self._fresh_seeds(
            max(min(int(budget / len(finalists)), 100), 5, 10 * self.per_tail)
        )
        try:
            return max(finalists, key=lambda c: self._score(c, seeds).rank)
        except OutOfTime:
            return self.best or latest[0]

    def report(self, snapshot: Snapshot) -> Score:
        seeds = episode_seeds(self.settings.seed, Purpose.REPORTING, 0, self.episodes)
        # Against the clock it plays in ever larger parts, of which the first gets more time.
        deadline = self.deadline
        self.deadline += max(GRACE_SECONDS, self.settings.max_seconds or 0)
        ends = [] if deadline == math.inf else [n for n in (2, 4, 8, 16, 32, 64) if n < len(seeds)]
        parts: list[Outcome] = []
        with contextlib.suppress(OutOfTime):
            for some in np.split(seeds, ends):
                parts.append(self._play(snapshot, some, reported=True))
                self.deadline = deadline
        if not parts:
            return Score.of(np.empty(0))
        outcome = Outcome.join(parts)
        self.reported_returns = outcome.returns
        return Score.reported(outcome, self.settings.cvar)

    def _confirm(self, snapshot: Snapshot) -> Score:
        """Play in stages, and give up as soon as the episodes so far would not pass."""
        total = max(self.episodes, 10 * self.per_tail)
        returns = np.empty(0)
        for stage in sorted({min(size, total) for size in (4, 16, 40, total)}):
            outcome = self._play(snapshot, self._fresh_seeds(stage - len(returns)))
            self.confirm_steps += self._cost(outcome)
            self.confirm_episodes += len(outcome.returns)
            returns = np.concatenate([returns, outcome.returns])
            score = Score.of(returns, self.settings.cvar)
            mean, deviation = score.objective
            bound = mean - MARGIN * deviation / math.sqrt(total)
            if score.broken or bound < self.target:
                return score
        self.shortlist, self.confirmed = [], bound
        return score

    def _enter(self, snapshot: Snapshot, score: Score) -> None:
        # The new entry comes first, so that it wins a tie.
        entries = [(snapshot, score), *self.shortlist]
        first = self.shortlist[0] if self.shortlist else None
        self.shortlist = sorted(entries, key=lambda entry: entry[1].rank, reverse=True)[:SHORTLIST]
        if first is not None and self.shortlist[0] is not first:
            self.confirmed = -math.inf

    def _cost(self, outcome: Outcome) -> int:
        """Return the steps that a simulator took, which may have stepped idle rows too."""
        return max(outcome.steps, self.rows * int(outcome.lengths.max()))

    def _fresh_seeds(self, count: int) -> np.ndarray:
        self.seeds_used += count
        return episode_seeds(self.settings.seed, Purpose.CHOOSING, self.seeds_used - count, count)

    def _score(self, snapshot: Snapshot, seeds: np.ndarray) -> Score:
        return Score.of(self._play(snapshot, seeds).returns, self.settings.cvar)

    def _play(self, snapshot: Snapshot, seeds: np.ndarray, reported: bool = False) -> Outcome:
        outcome = self.rollouts.run(
            snapshot.batch(seeds, reported=reported, deadline=self.deadline)
        )
        self.length = max(1.0, float(outcome.lengths.mean()))
        self.steps += outcome.steps
        return outcome

    def state_dict(self) -> dict[str, Any]:
        shortlist = [best.state_dict() | {"score": vars(score)} for best, score in self.shortlist]
        return super().state_dict() | {"shortlist": shortlist}

    def load_state_dict(self, state: Mapping[str, Any], *convert: Any) -> None:
        super().load_state_dict(state)
        entries = state["shortlist"]
        self.shortlist = [(Snapshot.from_state_dict(e), Score(**e["score"])) for e in entries]
