"""Returns and lengths of a batch's episodes: the one place where shaping and patience apply."""

import math

import numpy as np

from torchtpa.rollouts.interface import Shaping


class EpisodeStatistics:
    """Running totals for each episode, which take the rewards of many steps at a time."""

    def __init__(self, episodes: int, shaping: Shaping, marks: tuple[int, ...]) -> None:
        self.shaping = shaping
        self.marks = np.array([*marks, np.iinfo(np.int64).max])  # the last is the whole episode
        self.returns, self.high = np.zeros((2, episodes))
        self.clipped = np.zeros((len(self.marks), episodes))  # the return up to each mark
        self.lengths, self.idle = np.zeros((2, episodes), np.int64)

    def add(self, episodes: np.ndarray, rewards: np.ndarray, steps: np.ndarray) -> None:
        """Each episode has a column of `rewards`, which is zero after its `steps`."""
        to_marks = self.marks[:, None] - self.lengths[episodes]
        self.returns[episodes] = np.vstack([self.returns[episodes], rewards]).cumsum(0)[-1]
        self.lengths[episodes] += steps
        curve = np.vstack([self.clipped[-1, episodes], self.shaping.clipped(rewards)]).cumsum(0)
        at_marks = np.take_along_axis(curve, to_marks.clip(0, len(rewards)), 0)
        self.clipped[:, episodes] = np.where(to_marks > 0, at_marks, self.clipped[:, episodes])
        if self.shaping.patience:
            high, since = curve.max(0), steps - curve.argmax(0)
            rose = high > self.high[episodes]
            self.idle[episodes] = np.where(rose, since, self.idle[episodes] + steps)
            self.high[episodes] = np.maximum(self.high[episodes], high)

    def patience_left(self, episodes: np.ndarray) -> np.ndarray:
        """The steps that each may still take without a new high in its return."""
        return (self.shaping.patience or math.inf) - self.idle[episodes]

    def totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Outcome`'s returns, fitness and early."""
        steps = np.minimum(self.lengths, self.marks[:, None])
        table = np.vstack([self.returns, self.clipped - self.shaping.alive_bonus * steps])
        table[:, ~np.isfinite(self.returns)] = math.nan
        return table[0], table[-1], table[1:-1].T
