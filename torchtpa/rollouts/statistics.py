"""Returns and lengths of a batch's episodes: the one place where shaping and patience apply."""

import math

import numpy as np

from torchtpa.policies.observations import Moments
from torchtpa.rollouts.interface import Outcome, Shaping


class EpisodeStatistics:
    """Running totals for each episode, which take the rewards of many steps at a time."""

    def __init__(self, episodes: int, shaping: Shaping) -> None:
        self.shaping = shaping
        self.returns, self.clipped, self.high = np.zeros((3, episodes))
        self.lengths, self.peaks = np.zeros((2, episodes), np.int64)

    def add(self, episodes: np.ndarray, rewards: np.ndarray, steps: np.ndarray) -> None:
        """Add some steps.

        Each episode has a column of `rewards`, which is zero after its `steps`.
        """
        before = self.lengths[episodes]
        self.returns[episodes] = np.vstack([self.returns[episodes], rewards]).cumsum(0)[-1]
        self.lengths[episodes] += steps
        curve = np.vstack([self.clipped[episodes], self.shaping.clipped(rewards)]).cumsum(0)
        self.clipped[episodes] = curve[-1]
        if self.shaping.patience or self.shaping.alive_bonus:
            taken = before + np.minimum(np.arange(len(curve))[:, None], steps)
            fitness = curve - self.shaping.alive_bonus * taken
            rose = fitness.max(0) > self.high[episodes]
            self.peaks[episodes] = np.where(rose, before + fitness.argmax(0), self.peaks[episodes])
            self.high[episodes] = np.maximum(self.high[episodes], fitness.max(0))

    def patience_left(self, episodes: np.ndarray) -> np.ndarray:
        """Return the steps that each may still take without a new high in its fitness."""
        return (self.shaping.patience or math.inf) - (self.lengths - self.peaks)[episodes]

    def outcome(self, cut: np.ndarray, moments: Moments, infos: list[dict[str, float]]) -> Outcome:
        """Return the outcome of the first `len(cut)` episodes."""
        table = np.vstack([self.returns, self.clipped - self.shaping.alive_bonus * self.lengths])
        table[:, ~np.isfinite(self.returns)] = math.nan
        table, lengths, peaks = (a[..., : len(cut)] for a in (table, self.lengths, self.peaks))
        return Outcome(table[0], table[1], lengths, peaks, cut, moments, infos)
