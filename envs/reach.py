"""An environment of your own: `torchtpa train --env envs/reach.py:make --max-steps 2e4`."""

from typing import Any

import gymnasium as gym
import numpy as np


class Reach(gym.Env):
    """Steer a point to a goal. Each step costs the distance that is left."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    def __init__(self, speed: float, render_mode: str | None) -> None:
        self.speed, self.render_mode = speed, render_mode
        plane = gym.spaces.Box(-1, 1, (2,))
        self.observation_space = gym.spaces.Dict(position=plane, goal=plane)
        self.action_space = plane

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)  # all randomness must come from self.np_random
        self.position, self.goal = self.np_random.uniform(-1, 1, (2, 2)).astype(np.float32)
        return {"position": self.position, "goal": self.goal}, {}

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.position = np.clip(self.position + self.speed * action, -1, 1)
        distance = float(np.linalg.norm(self.goal - self.position))
        observation = {"position": self.position, "goal": self.goal}
        return observation, -distance, False, False, {"distance": distance}

    def render(self) -> Any:
        picture = np.full((128, 128, 3), 255, np.uint8)
        for point, colour in ((self.goal, (0, 160, 0)), (self.position, (0, 0, 0))):
            x, y = ((point + 1) * 60).astype(int)
            picture[y : y + 8, x : x + 8] = colour
        return picture


def make(speed: float = 0.2, render_mode: str | None = None) -> gym.Env:
    return gym.wrappers.TimeLimit(Reach(speed, render_mode), max_episode_steps=20)
