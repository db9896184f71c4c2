"""A few episodes with random actions, which show an alive bonus and whether rewards vary."""

import math
import time
from contextlib import closing
from dataclasses import replace

import numpy as np

from torchtpa.tasks.exploring import Step, explore, explore_rows
from torchtpa.tasks.info import EnvInfo
from torchtpa.tasks.task import Task
from torchtpa.tasks.vector import VectorAdapter
from torchtpa.training.heuristics.alive_bonus import alive_bonus, may_reward_surviving
from torchtpa.utils.errors import InputError

# These are the fewest and most episodes, the most steps of one, and the most steps of all.
FEWEST, MOST, LONGEST, STEPS = 8, 40, 100, 800
# In an episode of up to this many steps, observations have hardly had time to spread.
SHORT_EPISODE = 32
# Starts vary if some input has this share of its variance at the starts alone.
VARIED_STARTS = 0.2


def with_findings(info: EnvInfo, episodes: list[list[Step]]) -> EnvInfo:
    """Add what these random rollouts show to the record of a task."""
    if not episodes:
        return info
    starts = np.array([steps[0].observation for steps in episodes])
    everywhere = np.array([step.observation for steps in episodes for step in steps])
    starts_vary = (starts.var(0) > VARIED_STARTS * everywhere.var(0)).any()
    failures = sum(steps[-1].terminated and len(steps) < LONGEST / 2 for steps in episodes)
    return replace(
        info,
        counts_steps=not rewards_vary(episodes)
        and any(s.reward for e in episodes for s in e[1:-1]),
        has_costs=any(step.reward < 0 for steps in episodes for step in steps),
        starts_vary=bool(starts_vary) and max(map(len, episodes)) > SHORT_EPISODE,
        terminates=any(steps[-1].terminated for steps in episodes),
        fails_quickly=2 * failures > len(episodes),
        alive_bonus=alive_bonus(episodes),
    )


def rewards_vary(episodes: list[list[Step]]) -> bool:
    """Tell whether any steps earn different rewards, leaving out each episode's last."""
    return len(np.unique([step.reward for steps in episodes for step in steps[1:-1]])) > 1


def random_rollouts(
    task: Task | None, vector: VectorAdapter | None, reuse_envs: bool, seconds: float = math.inf
) -> list[list[Step]]:
    """Play the episodes. Their seeds are fixed, so that all runs on a task decide alike."""
    try:
        if task is not None:
            return _of_task(task, reuse_envs, time.monotonic() + seconds)
        assert vector is not None
        return explore_rows(vector, 0, LONGEST)[:MOST]
    except InputError:
        raise
    except Exception:
        # An error of the environment will be raised again in training, with its episode's seed.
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
