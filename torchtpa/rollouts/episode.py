"""One live episode on a Gymnasium environment."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

MOST_INFO_KEYS = 64  # an environment that invents keys must not flood TensorBoard


class Episode:
    """A running episode, in one of a runner's slots."""

    __slots__ = (
        "began",
        "broken",
        "env",
        "index",
        "info",
        "mask",
        "rewards",
        "slot",
        "step",
        "terminated",
        "view",
    )
    view: np.ndarray  # where its observation goes

    def __init__(self, index: int, env: gym.Env, began: int) -> None:
        self.index, self.env, self.began = index, env, began
        self.step: Any = env.step
        self.slot = -1
        self.rewards: list[float] = []  # that the statistics have yet to take
        self.broken = self.terminated = False
        self.info: dict[Any, Any] = {}
        self.mask: np.ndarray | None = None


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
