"""Check whether a reset environment plays as a new one does, so that it can be used again."""

import math
from contextlib import closing
from numbers import Real
from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.tasks.exploring import explore
from torchtpa.tasks.task import Task, layers_of

SEEDS = range(4)
# Each episode of the check lasts about a tenth of a second, within these numbers of steps.
FEWEST_STEPS, MOST_STEPS, SECONDS = 8, 100, 0.1


def forgets_on_reset(task: Task, step_seconds: float) -> bool:
    """Tell whether an episode after several others is exactly the one that a new copy plays.

    The environment's own numbers must agree too, since a count of episodes, say, might change
    the task only much later.
    """
    steps = int(min(MOST_STEPS, max(FEWEST_STEPS, SECONDS / max(step_seconds, 1e-9))))
    with closing(task.make()) as env:
        for seed in SEEDS:
            _played(env, seed, steps)
        reused = [(_played(env, seed, steps), _numbers_of(env)) for seed in SEEDS]
    for seed, (played, numbers) in zip(SEEDS, reused, strict=True):
        with closing(task.make()) as env:
            if not np.array_equal(played, _played(env, seed, steps), equal_nan=True):
                return False
            if numbers != _numbers_of(env):
                return False
    return True


def _played(env: gym.Env, seed: int, steps: int) -> np.ndarray:
    return np.hstack([part for step in explore(env, seed, steps) for part in step[:3]])


def _numbers_of(env: gym.Env) -> list[dict[str, Any]]:
    return [{name: _summary(v) for name, v in vars(layer).items()} for layer in layers_of(env)]


def _summary(value: Any) -> Any:
    if isinstance(value, Real):
        return "nan" if math.isnan(value) else value
    if isinstance(value, np.ndarray):
        return value.shape if value.dtype == object else value.tobytes()
    return len(value) if isinstance(value, list | dict | set) else None
