"""Ordinary Gymnasium environments as the rows of a batched one."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.policies.policy import Policy
from torchtpa.tasks.batched_env import BatchedEnv
from torchtpa.tasks.exploring import one_reward
from torchtpa.tasks.infos import EpisodeInfo


class SingleEnvs(BatchedEnv):
    """A `BatchedEnv` that steps one environment for each row, and can reset any row alone."""

    takes_single_actions = True

    def __init__(
        self,
        borrow: Callable[[], gym.Env],
        give_back: Callable[[gym.Env, bool], None],
        policy: Policy,
    ) -> None:
        self.borrow, self.give_back, self.policy = borrow, give_back, policy
        self.latest: dict[int, Any] = {}
        self.envs: dict[int, gym.Env] = {}
        self.is_box = isinstance(policy.observation_space, gym.spaces.Box)

    def reset(self, seeds: np.ndarray) -> np.ndarray:
        self.close()
        self.infos = [EpisodeInfo() for _ in seeds]
        self.mask = np.ones((len(seeds), sum(self.policy.decoder.widths)), bool)
        # An environment that has met NaN is not used again.
        self.finite = np.ones(len(seeds), bool)
        return self.reset_rows(np.arange(len(seeds)), seeds)

    def reset_rows(self, rows: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        observations = []
        for row, seed in zip(rows.tolist(), seeds.tolist(), strict=True):
            self.row_at_fault, self.infos[row] = row, EpisodeInfo()
            if row in self.envs:
                self.give_back(self.envs.pop(row), self.finite[row])
            self.envs[row] = self.borrow()
            observations.append(self._take(row, *self.envs[row].reset(seed=seed)))
            self.infos[row].sums.clear()  # A reset earns nothing.
        return np.array(observations)

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step each environment, except those whose action is None."""
        observations, rewards, endings = [], [], []
        for row, action in enumerate(actions):
            self.row_at_fault = row
            step = (
                (self.latest[row], 0.0, False, False, {})
                if action is None
                else self.envs[row].step(action)
            )
            observation, reward, terminated, truncated, info = step
            observations.append(self._take(row, observation, info))
            rewards.append(reward if isinstance(reward, float | int) else one_reward(reward))
            endings.append((bool(terminated), bool(truncated)))
        terminations, truncations = np.array(endings).T
        self.truncated = truncations & ~terminations
        table, column = np.array(observations), np.array(rewards, float)
        self.finite = np.isfinite(table.sum(1) + column)
        return table, column, terminations | truncations

    def info(self, row: int) -> dict[str, Any]:
        return self.infos[row].summary()

    def close(self) -> None:
        while self.envs:
            row, env = self.envs.popitem()
            self.give_back(env, self.finite[row])

    def _take(self, row: int, observation: Any, info: Any) -> np.ndarray:
        self.latest[row] = observation
        if info:
            self.infos[row].add(info)
        if self.policy.masked:
            mask = self.policy.decoder.mask_in(info)
            self.mask[row] = True if mask is None else mask  # type: ignore[index]
        space = self.policy.observation_space
        # A copy, because an environment may write each step into the same array.
        flat = np.array(observation if self.is_box else gym.spaces.flatten(space, observation))
        return flat.ravel() if flat.dtype.kind == "f" else flat.ravel().astype(np.float64)
