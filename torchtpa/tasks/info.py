"""The one record of what is known about a task."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec


@dataclass(frozen=True)
class EnvInfo:
    """What building a task shows, and what a few random rollouts add to that."""

    observation_space: gym.Space
    action_space: gym.Space
    threshold: float | None
    limit: int  # the most steps of an episode
    forgetful: bool  # whether its kind is known to forget earlier episodes when it is reset
    imposed: bool = False  # whether `limit` is ours or the user's, and not the task's own
    capped: bool = False  # whether `limit` is ours, because the task seems to have none
    registered: EnvSpec | None = None  # the registered task, if the task is exactly that one
    altered: str | None = None  # otherwise, the id of the registered task that it was made from
    team: int = 0  # how many agents share the policy, if the task is PettingZoo's

    # The environment checker finds these.
    masked: bool = False  # whether `info` says which actions are legal
    alone: bool = False  # whether only one copy can be live at a time
    replays: bool = False  # whether a reset environment of the user's played as a new one does
    trace: np.ndarray | None = None  # what `trace_of` gives for any new copy, if that is certain
    step_seconds: float = 0.0  # roughly, or 0 if that is not known

    # Random rollouts find these, before a new run.
    counts_steps: bool = False  # whether each step but an episode's last earns the same, and not 0
    has_costs: bool = True  # whether any step earns less than 0
    starts_vary: bool = False  # whether first observations vary much from episode to episode
    terminates: bool = False
    fails_quickly: bool = False  # whether most episodes terminate early, as when a robot falls
    alive_bonus: float = 0.0  # the reward for merely surviving that is worth taking out

    @property
    def is_tabular(self) -> bool:
        """Whether the observation is one of a few states, so that a linear policy is a table."""
        return isinstance(self.observation_space, gym.spaces.Discrete)
