"""Evaluate the search mean, choose the policy to hand over, and score it without bias."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts
from torchtpa.rollouts.seeds import Purpose, episode_seeds
from torchtpa.runs.score import Score

SHORTLIST = 4
MARGIN = 3.0  # standard errors above the target, so that fresh episodes will agree
ALLOWANCE = 50  # episodes for failed confirmations, for each doubling of the generations
COUNTERS = (
    *("confirmed", "seeds_used", "check_steps", "confirm_steps", "confirm_episodes"),
    *("length", "steps"),
)


@dataclass(frozen=True)
class Contender:
    weights: Tensor
    moments: Moments
    generation: int


class Judge:
    def __init__(
        self, rollouts: Rollouts, share: float, target: float, episodes: int, seed: int
    ) -> None:
        """Checks may cost `share` of the training steps. A report takes `episodes`."""
        self.rollouts, self.share, self.target = rollouts, share, target
        self.episodes, self.seed = episodes, seed
        self.shortlist: list[tuple[Contender, Score]] = []  # best first
        self.confirmed = -math.inf  # a return that the shortlist's first is known to reach
        self.seeds_used = self.check_steps = self.confirm_steps = self.confirm_episodes = 0
        self.length = 1.0  # of an episode, as last seen
        self.steps = 0  # all that evaluation has taken

    @property
    def reached_target(self) -> bool:
        return self.confirmed > -math.inf and self.confirmed >= self.target

    @property
    def leader(self) -> Contender | None:
        return self.shortlist[0][0] if self.shortlist else None

    def review(self, contender: Contender, env_steps: int, promise: float) -> Score | None:
        """Evaluate if it is time to, or if `promise`, a training return, is at the target."""
        score = None
        if self.check_steps <= self.share * env_steps:
            # As a run grows, its budget goes half into more checks and half into better ones.
            episodes = min(max(3, round(math.sqrt(self.share * env_steps / self.length))), 32)
            outcome = self._play(contender, self._fresh_seeds(episodes if self.steps else 3))
            self.check_steps += int(outcome.lengths.sum())
            score = Score.of(outcome.returns)
            promise = score.mean
        # Failed attempts get a share of their own, and an allowance for runs so short that one
        # attempt costs more than all their training.
        allowance = ALLOWANCE * (1 + math.log2(contender.generation))
        affordable = (
            self.confirm_episodes < allowance or self.confirm_steps <= self.share * env_steps
        )
        if promise >= self.target and affordable:
            score = self._confirm(contender)
        if score is not None:
            self._enter(contender, score)
        return score

    def choose(self, last: Contender, env_steps: int) -> Contender:
        """A few episodes flatter some policies, so the best compete again on common seeds."""
        if self.reached_target:
            return self.shortlist[0][0]
        others = [c for c, _ in self.shortlist if c.generation != last.generation]
        if not others:
            return last
        budget = self.share * env_steps / self.length
        finalists = [last, *others[: max(1, int(budget / 8) - 1)]]
        seeds = self._fresh_seeds(min(max(5, int(budget / len(finalists))), 100))
        return max(finalists, key=lambda c: Score.of(self._play(c, seeds).returns).rank)

    def report(self, contender: Contender) -> Score:
        seeds = episode_seeds(self.seed, Purpose.REPORTING, 0, self.episodes)
        return Score.of(self._play(contender, seeds, reported=True).returns)

    def _confirm(self, contender: Contender) -> Score:
        """Play in stages, and give up as soon as the episodes so far would not pass."""
        total = self.episodes
        returns = np.empty(0)
        for stage in sorted({min(size, total) for size in (4, 16, 40, total)}):
            outcome = self._play(contender, self._fresh_seeds(stage - len(returns)))
            self.confirm_steps += int(outcome.lengths.sum())
            self.confirm_episodes += len(outcome.returns)
            returns = np.concatenate([returns, outcome.returns])
            score = Score.of(returns)
            bound = score.mean - MARGIN * score.deviation / math.sqrt(total)
            if score.broken or bound < self.target:
                return score
        self.shortlist, self.confirmed = [], bound
        return score

    def _enter(self, contender: Contender, score: Score) -> None:
        entries = [(contender, score), *self.shortlist]  # so that the later one wins a tie
        leader = self.shortlist[0] if self.shortlist else None
        self.shortlist = sorted(entries, key=lambda entry: entry[1].rank, reverse=True)[:SHORTLIST]
        if leader is not None and self.shortlist[0] is not leader:
            self.confirmed = -math.inf

    def _fresh_seeds(self, count: int) -> np.ndarray:
        self.seeds_used += count
        return episode_seeds(self.seed, Purpose.CHOOSING, self.seeds_used - count, count)

    def _play(self, contender: Contender, seeds: np.ndarray, reported: bool = False) -> Outcome:
        outcome = self.rollouts.run(
            Batch.of(contender.weights[None], seeds[None], contender.moments, reported=reported)
        )
        self.length = max(1.0, float(outcome.lengths.mean()))
        self.steps += int(outcome.lengths.sum())
        return outcome

    def export(self) -> dict[str, Any]:
        shortlist = [
            {
                "weights": c.weights,
                "moments": c.moments.export(),
                "generation": c.generation,
                "score": asdict(score),
            }
            for c, score in self.shortlist
        ]
        return {"shortlist": shortlist} | {name: getattr(self, name) for name in COUNTERS}

    def restore(self, stored: dict[str, Any]) -> None:
        self.shortlist = [
            (
                Contender(e["weights"], Moments.restore(e["moments"]), e["generation"]),
                Score(**e["score"]),
            )
            for e in stored["shortlist"]
        ]
        for name in COUNTERS:
            setattr(self, name, stored[name])
