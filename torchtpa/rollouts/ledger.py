"""The accounts of episodes that are played in step, made up for a stretch of steps at a time."""

import math

import numpy as np

from torchtpa.rollouts.interface import Shaping


class Ledger:
    def __init__(self, episodes: int, shaping: Shaping) -> None:
        self.shaping = shaping
        self.returns, self.clipped, self.high = np.zeros((3, episodes))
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
        gained = np.where((reached & ~finite).any(0), math.nan, rewards.sum(0, np.float64))
        self.returns[episodes] += gained
        self.lengths[episodes] += counted.sum(0)
        self.alive[episodes] = going[-1] & np.isfinite(gained)
        if self.shaping.reward_clip or self.shaping.patience:
            self._shape(episodes, rewards)
        return counted

    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The returns, and the same as training counts them. A broken episode has NaN in both."""
        shaped = self.clipped if self.shaping.reward_clip else self.returns
        both = np.array([self.returns, shaped - self.shaping.alive_bonus * self.lengths])
        both[:, ~np.isfinite(self.returns)] = math.nan
        return both[0], both[1]

    def _shape(self, episodes: np.ndarray, rewards: np.ndarray) -> None:
        clip = self.shaping.reward_clip or math.inf
        curve = np.vstack([self.clipped[episodes], rewards.clip(-clip, clip)]).cumsum(0)[1:]
        self.clipped[episodes] = curve[-1]
        if self.shaping.patience:
            rose, since = curve.max(0) > self.high[episodes], len(curve) - 1 - curve.argmax(0)
            self.idle[episodes] = np.where(rose, since, self.idle[episodes] + len(curve))
            self.high[episodes] = np.maximum(self.high[episodes], curve.max(0))
            self.alive &= self.idle < self.shaping.patience
