"""Train for the worst tenth of the episodes, and get a policy that crashes less often."""

from typing import Any

import gymnasium as gym
import numpy as np

import torchtpa


class Bend(gym.Env):
    """Choose a speed for a bend, from a rough reading of the grip. Too fast earns nothing."""

    observation_space, action_space = gym.spaces.Box(0, 2, (1,)), gym.spaces.Box(0, 2, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.reading = self.np_random.uniform(0.8, 1.2, 1).astype(np.float32)
        self.grip = self.np_random.normal(self.reading[0], 0.2)
        return self.reading, {}

    def step(self, action: np.ndarray) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        holds = action[0] <= self.grip
        return self.reading, float(action[0] * holds), True, False, {"is_success": holds}


def scored(cvar: float | None, **settings: Any) -> torchtpa.Evaluation:
    result = torchtpa.train(Bend, cvar=cvar, max_steps=50_000, quiet=True, **settings)
    return torchtpa.evaluate(result, Bend, episodes=2000)


if __name__ == "__main__":
    for cvar in (None, 0.1):
        score = scored(cvar)
        print(
            f"cvar={cvar}: mean {score.mean:.2f}, worst tenth {score.worst_tenth:.2f}, "
            f"success rate {score.success_rate:.1%}"
        )
