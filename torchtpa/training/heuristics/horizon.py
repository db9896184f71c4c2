"""How long training episodes are: shorter, while that ranks the candidates as whole ones do."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchtpa.training.config import EpisodeConfig
from torchtpa.training.heuristics.terminations import Terminations
from torchtpa.utils.stateful import Stateful

HALVINGS, MOST_MARKS = 2, 4  # where short episodes rank alike, and where terminations alone rank
SHORTEST = 50  # steps
WHOLE_EVERY = 8  # generations; those are the evidence
WITH_WHOLE, WITH_REST = 0.7, 0.3  # the rank correlations that an episode's start must reach
DECLINE = 0.8  # of the reward for a step after the cut, in standard deviations over the candidates
MOST_DOUBLINGS = 40  # longer than any episode, and far from overflow


def scheduled_horizon(s: EpisodeConfig, limit: int, env_steps: int) -> int | None:
    """Return the horizon that the user has asked for.

    It never depends on the budget, which may change.
    """
    if not s.horizon_doubling:
        return s.horizon or None
    first = s.horizon or max(1, limit >> HALVINGS)
    return int(first * 2 ** min(env_steps / s.horizon_doubling, MOST_DOUBLINGS))


@dataclass
class Horizon(Stateful):
    """An adaptive episode horizon. The *marks* are the lengths to choose from: a half of a whole
    episode, a quarter, and so on.
    """

    length: int  # of a whole episode; 0 if that is not known
    halvings: int = 0
    most_halvings: int = HALVINGS
    since_whole: int = 0
    evidence: list[list[float]] = field(default_factory=lambda: [[0.0, 0.0, 0.0]] * HALVINGS)
    terminations: Terminations = field(
        default_factory=lambda: Terminations([0.0] * MOST_MARKS, [0.0] * MOST_MARKS)
    )

    @property
    def marks(self) -> tuple[int, ...]:
        return tuple(max(1, self.length >> k) for k in range(1, MOST_MARKS + 1))

    @property
    def loses_nothing(self) -> bool:
        return bool(self.halvings) and self.terminations.are_settled_by(self.halvings - 1)

    @property
    def cut(self) -> int:
        """How many times the next generation's episodes are halved."""
        return 0 if self.since_whole + 1 >= WHOLE_EVERY else self.halvings

    @property
    def steps(self) -> int | None:
        return self.marks[self.cut - 1] if self.cut else None

    def in_words(self) -> str:
        if not self.halvings:
            return "Training episodes are whole again."
        return f"Most training episodes now end after {self.marks[self.halvings - 1]:,} steps."

    def update(self, fitness: np.ndarray, early: np.ndarray, lengths: np.ndarray) -> None:
        """Decide the horizon from tables (candidates, episodes).

        `early` has a third axis, for the marks.
        """
        if self.cut:
            self.since_whole += 1
            return
        self.since_whole = 0
        longest = int(lengths.max())
        all_end_early = lengths.max(1).min() == longest != self.length and longest >= 2 * SHORTEST
        if all_end_early or longest > self.length > 0:
            self.length, self.halvings = longest, 0
            return
        usable = np.isfinite(fitness).all(1)
        fitness, early, lengths = fitness[usable], early[usable], lengths[usable]
        for k, mark in enumerate(self.marks[:HALVINGS]):
            seen = self._compare(fitness.mean(1), early[..., k].mean(1), lengths.max(1), mark)
            self.evidence[k] = [(a + b) / 2 for a, b in zip(self.evidence[k], seen, strict=True)]
        if usable.any():
            self.terminations.update(fitness.ravel(), lengths.ravel(), self.length, self.marks)
        self.halvings = max(
            min(self._ranking_alike(), self.most_halvings), self._after_terminations()
        )

    def lengthen(self, exhausted: int) -> None:
        """Lengthen the episodes, because those of so many halvings have nothing more to teach."""
        self.most_halvings = exhausted - 1
        self.halvings = min(self.halvings, self.most_halvings)

    def _ranking_alike(self) -> int:
        for k, (with_whole, with_rest, decline) in enumerate(self.evidence):
            # Agreeing with the whole is perfect where one early lunge is all that anyone earns. So
            # to go below a half, the start must foretell the rest, and the rest must keep up.
            steady = with_rest > WITH_REST and decline < DECLINE
            alike = steady or (with_whole > WITH_WHOLE and k == 0)
            if self.marks[k] < SHORTEST or not alike or self.terminations.are_hidden_by(k):
                return k
        return HALVINGS

    def _after_terminations(self) -> int:
        settled = self.terminations.are_settled_by
        return sum(mark >= SHORTEST and settled(k) for k, mark in enumerate(self.marks))

    def _compare(
        self, fitness: np.ndarray, start: np.ndarray, lengths: np.ndarray, mark: int
    ) -> tuple[float, float, float]:
        """Return how the fitness up to a mark correlates with the whole and the rest, and its
        decline.
        """
        going, rest = lengths > mark, fitness - start
        if not going.any() or mark >= self.length or not start.std() > 0:
            return 0.0, 0.0, 0.0
        best = np.argsort(-start)[: len(start) // 2]
        drop = start[best].mean() / mark - rest[best].mean() / (self.length - mark)
        decline = float(np.clip(drop / (start.std() / mark), -1, 3))
        with_rest = rank_correlation(start[going], rest[going]) if going.sum() >= 4 else 0.0
        return rank_correlation(start, fitness), with_rest, decline


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    a, b = _centred_ranks(first), _centred_ranks(second)
    size = math.sqrt((a @ a) * (b @ b))
    return float(a @ b / size) if size else 0.0


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    below, not_above = (ordered.searchsorted(values, side) for side in ("left", "right"))
    return (below + not_above - len(values)).astype(float)
