"""The tasks by which every default of the trainer is judged, and the score of a return on each."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import own_tasks


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    steps: int
    poor: float  # This return scores 0.
    good: float  # This one scores 1. It is about the best that is known, at any budget.
    episodes: int = 40  # how many fresh episodes score a policy

    def score(self, mean_return: float) -> float:
        return min(max((mean_return - self.poor) / (self.good - self.poor), 0.0), 1.0)


def registered(name: str, *figures: Any) -> tuple[str, Task]:
    return name, Task(partial(gym.make, name), *figures)


def control_suite(name: str) -> gym.Env:
    os.environ.setdefault("MUJOCO_GL", "off")
    return gym.make(f"shimmy:dm_control/{name}-v0")


TASKS = dict(
    [
        registered("Pendulum-v1", 100_000, -600, -145, 100),
        registered("Acrobot-v1", 150_000, -200, -70),
        registered("MountainCar-v0", 300_000, -200, -98),
        registered("MountainCarContinuous-v0", 200_000, 0, 97, 20),
        registered("FrozenLake-v1", 200_000, 0.1, 0.74, 400),
        registered("LunarLander-v3", 200_000, 0, 285, 30),
        registered("Reacher-v5", 200_000, -10, -3.8, 100),
        registered("InvertedDoublePendulum-v5", 150_000, 0, 9350, 10),
        registered("Swimmer-v5", 300_000, 40, 360, 4),
        registered("HalfCheetah-v5", 400_000, 0, 10_000, 4),
        registered("Hopper-v5", 300_000, 0, 3600, 6),
        ("finger-spin", Task(partial(control_suite, "finger-spin"), 200_000, 0, 980, 4)),
        ("quadrotor", Task(own_tasks.quadrotor, 200_000, -150, -25)),
        ("inventory", Task(own_tasks.inventory, 200_000, 1200, 1610)),
    ]
)
