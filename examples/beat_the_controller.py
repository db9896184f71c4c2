"""Start from a hand-written controller, beat it under noisy sensors, and export the result to C.

A cart must stop at a mark, against a slope that it does not know. It has one sensor, a noisy
reading of its position. This takes about a minute.
"""

import argparse
from typing import Any

import gymnasium as gym
import numpy as np

import torchtpa

SECONDS_A_STEP, SENSOR_NOISE = 0.1, 0.03


class Cart(gym.Env):
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))  # metres from the mark
    action_space = gym.spaces.Box(-1, 1, (1,))  # the motor's force

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.position, self.speed, self.slope = self.np_random.uniform(-1, 1, 3) * [1, 0.5, 0.5]
        return self.reading(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        force = float(np.clip(action[0], -1, 1))
        self.speed += SECONDS_A_STEP * (2 * force + self.slope)
        self.position += SECONDS_A_STEP * self.speed
        return self.reading(), -abs(self.position) - 0.1 * force**2, False, False, {}

    def reading(self) -> np.ndarray:
        return np.array([self.np_random.normal(self.position, SENSOR_NOISE)], np.float32)


def make() -> gym.Env:
    return gym.wrappers.TimeLimit(Cart(), 100)


class PID:
    """The controller that the cart has today, with gains that were chosen by hand."""

    def reset(self) -> None:
        self.last: np.ndarray | None = None
        self.integral = np.zeros(1)

    def __call__(self, position: np.ndarray) -> np.ndarray:
        speed = 0 if self.last is None else (position - self.last) / SECONDS_A_STEP
        self.last, self.integral = position, self.integral + SECONDS_A_STEP * position
        return -2.5 * position - 1.3 * speed - 0.8 * self.integral


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=float, default=3e5)
    flags = parser.parse_args()

    print(f"The controller earns {torchtpa.evaluate(PID(), make).mean:.2f}.")
    result = torchtpa.train(make, init=PID(), memory=True, max_steps=flags.steps)
    print(f"On the same episodes, the policy earns {torchtpa.evaluate(result, make).mean:.2f}.")
    print(f"Its C code is in {result.policy.export(result.run_dir / 'policy.h')}.")
