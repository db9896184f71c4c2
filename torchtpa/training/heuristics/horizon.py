"""How long training episodes are: shorter, while that ranks the candidates as whole ones do."""

import math
from dataclasses import dataclass, field

import numpy as np

from torchtpa.training.config import EpisodeConfig
from torchtpa.training.heuristics.terminations import Terminations
from torchtpa.utils.stateful import Stateful

HALVINGS = 2  # the most times that episodes are halved
SHORTEST = 50  # steps
# One generation in this many plays whole episodes, which show what a cut would lose.
WHOLE_EVERY = 8
WITH_WHOLE, WITH_REST = 0.7, 0.3  # the rank correlations that an episode's start must reach
# After a cut, a step's reward may fall by this many standard deviations of the candidates'.
DECLINE = 0.8
# So many doublings outgrow any episode, and are still far from overflow.
MOST_DOUBLINGS = 40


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
    """An adaptive limit on the length of training episodes.

    The `marks` are the lengths to choose from: a half and a quarter of a whole episode.
    """

    length: int  # the steps of a whole episode, or 0 if they are not known
    halvings: int = 0
    most_halvings: int = HALVINGS
    since_whole: int = 0
    evidence: list[list[float]] = field(default_factory=lambda: [[0.0, 0.0, 0.0]] * HALVINGS)
    terminations: Terminations = field(
        default_factory=lambda: Terminations([0.0] * HALVINGS, [0.0] * HALVINGS)
    )

    @property
    def marks(self) -> tuple[int, ...]:
        return tuple(max(1, self.length >> k) for k in range(1, HALVINGS + 1))

    @property
    def cut(self) -> int:
        """How many times the next generation's episodes are halved."""
        return 0 if self.since_whole + 1 >= WHOLE_EVERY else self.halvings

    @property
    def steps(self) -> int | None:
        return self.marks[self.cut - 1] if self.cut else None

    def in_words(self) -> str:
        if not self.halvings:
            return "Training episodes have their full length again."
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
        for k, mark in enumerate(self.marks):
            seen = self._compare(fitness.mean(1), early[..., k].mean(1), lengths.max(1), mark)
            self.evidence[k] = [(a + b) / 2 for a, b in zip(self.evidence[k], seen, strict=True)]
        if usable.any():
            self.terminations.update(fitness.ravel(), lengths.ravel(), self.length, self.marks)
        self.halvings = min(self._ranking_alike(), self.most_halvings)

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

    def _compare(
        self, fitness: np.ndarray, start: np.ndarray, lengths: np.ndarray, mark: int
    ) -> tuple[float, float, float]:
        """Compare the fitness up to a mark with what follows it.

        Return its rank correlations with the whole and with the rest, and how far the reward for a
        step falls after the mark.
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
