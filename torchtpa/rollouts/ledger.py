"""The accounts of episodes that are played in step, made up for a stretch of steps at a time."""

import math

import numpy as np

from torchtpa.rollouts.interface import Shaping


class Ledger:
    def __init__(self, episodes: int, shaping: Shaping, marks: tuple[int, ...]) -> None:
        self.shaping, self.clock = shaping, 0
        self.marks = np.array([*marks, np.iinfo(np.int64).max])  # the last is the whole episode
        self.returns, self.high = np.zeros((2, episodes))
        self.clipped = np.zeros((len(self.marks), episodes))  # up to each mark
        self.lengths, self.idle = np.zeros((2, episodes), np.int64)
        self.alive = np.ones(episodes, bool)

    def steps_of_patience(self) -> float:
        """For so many steps, no episode can run out of it."""
        patience = self.shaping.patience
        return patience - int(self.idle[self.alive].max()) if patience else math.inf

    def add(
        self, episodes: np.ndarray, finite: np.ndarray, rewards: np.ndarray, ended: np.ndarray
    ) -> np.ndarray:
        """Take tables (steps, episodes), and return which of those steps count.

        `finite` is of the observations, and has one more row: those before the first step.
        """
        # A step counts if its observation was finite, and no earlier step ended the episode.
        going = np.logical_and.accumulate(np.vstack([self.alive[episodes], ~ended]))
        counted = (going & np.logical_and.accumulate(finite))[:-1]
        reached = np.vstack([going[0], counted])
        rewards = np.where(counted, rewards, 0.0)
        gained = np.where((reached & ~finite).any(0), math.nan, rewards.sum(0))
        self.returns[episodes] += gained
        self.lengths[episodes] += counted.sum(0)
        self.alive[episodes] = going[-1] & np.isfinite(gained)
        self._shape(episodes, rewards)
        return counted

    def totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Outcome`'s returns, shaped and early."""
        paid_for = np.minimum(self.lengths, self.marks[:, None])
        table = np.vstack([self.returns, self.clipped - self.shaping.alive_bonus * paid_for])
        table[:, ~np.isfinite(self.returns)] = math.nan
        return table[0], table[-1], table[1:-1].T

    def _shape(self, episodes: np.ndarray, rewards: np.ndarray) -> None:
        steps = len(rewards)
        clipped = rewards.clip(*self.shaping.reward_limits)
        curve = np.vstack([self.clipped[-1, episodes], clipped]).cumsum(0)
        for place, mark in enumerate(self.marks.tolist()):
            if mark > self.clock:
                self.clipped[place, episodes] = curve[min(mark - self.clock, steps)]
        self.clock += steps
        if self.shaping.patience:
            high, since = curve[1:].max(0), steps - 1 - curve[1:].argmax(0)
            rose = high > self.high[episodes]
            self.idle[episodes] = np.where(rose, since, self.idle[episodes] + steps)
            self.high[episodes] = np.maximum(self.high[episodes], high)
            self.alive &= self.idle < self.shaping.patience
