"""A few episodes with random actions, which show an alive bonus and whether rewards vary."""

import math
import time
from contextlib import closing

from torchtpa.tasks.exploring import Step, explore, explore_rows
from torchtpa.tasks.task import Task
from torchtpa.tasks.vector import VectorAdapter
from torchtpa.training.autotune.alive_bonus import may_reward_surviving
from torchtpa.training.autotune.fitness import rewards_vary
from torchtpa.utils.errors import InputError

FEWEST, MOST, LONGEST, STEPS = 8, 40, 100, 800  # episodes; steps of one, and of all


def survey(
    task: Task | None, vector: VectorAdapter | None, reuse_envs: bool, seconds: float = math.inf
) -> list[list[Step]]:
    """The seeds are fixed, so that all runs on a task decide alike, if they have the time."""
    try:
        if task is not None:
            return _of_task(task, reuse_envs, time.monotonic() + seconds)
        assert vector is not None
        return explore_rows(vector, 0, LONGEST)[:MOST]
    except InputError:
        raise
    except Exception:  # a fault of the environment's comes again in training, with its episode
        return []


def _of_task(task: Task, reuse_envs: bool, deadline: float) -> list[list[Step]]:
    episodes: list[list[Step]] = []
    while _wants_more(episodes, deadline):
        with closing(task.make()) as env:
            episodes.append(list(explore(env, len(episodes), LONGEST)))
            while reuse_envs and _wants_more(episodes, deadline):
                episodes.append(list(explore(env, len(episodes), LONGEST)))
    return episodes


def _wants_more(episodes: list[list[Step]], deadline: float) -> bool:
    if episodes and time.monotonic() > deadline:
        return False
    if len(episodes) < FEWEST:
        return True
    room = len(episodes) < MOST and sum(map(len, episodes)) < STEPS
    return room and (may_reward_surviving(episodes) or not rewards_vary(episodes))
