"""One live episode on a Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.tasks.infos import EpisodeInfo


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
        self.rewards: list[float] = []  # the rewards that the statistics have yet to take
        self.broken = self.terminated = False
        self.info = EpisodeInfo()
        self.mask: np.ndarray | None = None
