"""What a back end is given, and what it gives back."""

import functools
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Rollouts, Shaping
from torchtpa.rollouts.player import Player
from torchtpa.tasks.opening import TaskFacts
from torchtpa.tasks.task import Task
from torchtpa.workers.crew import Crew


@dataclass(frozen=True)
class Job:
    task: Task
    facts: TaskFacts
    policy: Policy
    shaping: Shaping
    device: torch.device
    reuse_envs: bool
    tensor_env: Any = None

    def real_rollouts(self, crew: Crew, device: torch.device, stack: ExitStack) -> Rollouts:
        """On the task's own environment, from which every reported score comes."""
        recipe = functools.partial(
            Player, self.task, self.policy, self.shaping, reuse_envs=self.reuse_envs
        )
        return crew.hire(recipe, device, self.facts.limit, stack)


@dataclass(frozen=True)
class Backend:
    training: Rollouts
    evaluation: Rollouts
    check_share: float = 0.05  # of the training steps, that checks on the search may take
