"""One live episode on a Gymnasium environment."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.rollouts.interface import Shaping

MOST_INFO_KEYS = 64  # an environment that invents keys must not flood TensorBoard


class Episode:
    __slots__ = ("began", "env", "index", "info", "seat", "step", "total", "view")
    view: np.ndarray  # where its observation goes

    def __init__(self, index: int, env: gym.Env, began: int) -> None:
        self.index, self.env, self.began = index, env, began
        self.step: Any = env.step
        self.seat = -1
        self.total = 0.0
        self.info: dict[Any, Any] = {}

    def shaped_total(self) -> float:
        return self.total


class ShapedEpisode(Episode):
    """Keeps a clipped return too, and gives up when the return stops rising."""

    __slots__ = ("clip", "clipped", "high", "idle", "patience")

    def __init__(self, index: int, env: gym.Env, began: int, shaping: Shaping) -> None:
        super().__init__(index, env, began)
        self.step = self._step
        self.clip, self.patience = shaping.reward_clip or math.inf, shaping.patience or math.inf
        self.clipped = self.high = 0.0
        self.idle = 0

    def shaped_total(self) -> float:
        return self.clipped

    def _step(self, action: Any) -> tuple[Any, ...]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.clipped += min(max(float(reward), -self.clip), self.clip)
        self.idle += 1
        if self.clipped > self.high:
            self.high, self.idle = self.clipped, 0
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
