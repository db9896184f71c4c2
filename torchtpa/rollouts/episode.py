"""One live episode on a Gymnasium environment."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.rollouts.interface import Shaping
from torchtpa.tasks.exploring import one_reward

MOST_INFO_KEYS = 64  # an environment that invents keys must not flood TensorBoard


class Episode:
    __slots__ = (
        "began",
        "broken",
        "env",
        "index",
        "info",
        "mask",
        "rewards",
        "seat",
        "step",
        "terminated",
        "view",
    )
    view: np.ndarray  # where its observation goes

    def __init__(self, index: int, env: gym.Env, began: int) -> None:
        self.index, self.env, self.began = index, env, began
        self.step: Any = env.step
        self.seat = -1
        self.rewards: list[float] = []
        self.broken = self.terminated = False
        self.info: dict[Any, Any] = {}
        self.mask: np.ndarray | None = None


class ImpatientEpisode(Episode):
    """Gives up when its return, as training counts it, stops rising."""

    __slots__ = ("high", "idle", "limits", "patience", "total")

    def __init__(self, index: int, env: gym.Env, began: int, shaping: Shaping) -> None:
        super().__init__(index, env, began)
        self.step = self._step
        self.limits, self.patience = shaping.reward_limits, shaping.patience or math.inf
        self.total = self.high = 0.0
        self.idle = 0

    def _step(self, action: Any) -> tuple[Any, ...]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        reward = reward if isinstance(reward, float) else one_reward(reward)
        self.total += min(max(reward, self.limits[0]), self.limits[1])
        self.idle += 1
        if self.total > self.high:
            self.high, self.idle = self.total, 0
        return observation, reward, terminated, truncated or self.idle >= self.patience, info


def numbers_in(info: Mapping[Any, Any], prefix: str = "") -> dict[str, float]:
    found: dict[str, float] = {}
    for key, value in info.items():
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, Mapping) and prefix.count("/") < 3:
            found |= numbers_in(value, f"{prefix}{key}/")
        elif isinstance(value, float | Real | np.bool_) and math.isfinite(value):
            found[f"{prefix}{key}"] = float(value)
        if len(found) >= MOST_INFO_KEYS:
            break
    return found
