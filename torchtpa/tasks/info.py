"""The one record of what is known about a task."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec


@dataclass(frozen=True)
class EnvInfo:
    """What building a task shows, and what a rehearsal adds to that."""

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

    # The rehearsal finds these.
    alone: bool = False  # whether only one copy can be live at a time
    remembers: bool = False  # whether an episode may depend on those that its copy played before
    needs_new_copies: bool = False  # whether that is only a leftover, which a new copy avoids
    trace: np.ndarray | None = None  # what `trace_of` gives for any new copy, if that is certain
    step_seconds: float = 0.0  # roughly, or 0 if that is not known

    @property
    def is_tabular(self) -> bool:
        """Whether the observation is one of a few states, so that a linear policy is a table."""
        return isinstance(self.observation_space, gym.spaces.Discrete)
