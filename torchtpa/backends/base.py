"""What a back end is given, and what it gives back."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Rollouts, Shaping
from torchtpa.rollouts.player import Player
from torchtpa.tasks.opening import TaskFacts
from torchtpa.tasks.task import Task
from torchtpa.tasks.vector import VectorSims
from torchtpa.workers.crew import Crew


@dataclass(frozen=True)
class Job:
    name: str
    task: Task | None  # None where a vector environment is all there is
    facts: TaskFacts
    policy: Policy
    shaping: Shaping
    device: torch.device
    reuse_envs: bool
    tensor_env: Any = None
    vector: VectorSims | None = None

    @property
    def real_task(self) -> Task:
        assert self.task is not None
        return self.task

    def real_player(self, device: torch.device) -> Player:
        """On the task's own environment, from which every reported score comes."""
        return Player(self.real_task, self.policy, self.shaping, device, self.reuse_envs)

    def real_rollouts(self, crew: Crew, device: torch.device, stack: ExitStack) -> Rollouts:
        light = replace(self, tensor_env=None, vector=None)  # to be sent to workers
        return crew.hire(light.real_player, device, self.facts.limit, stack)


@dataclass(frozen=True)
class Backend:
    name: str
    how: str  # completes "Episodes are played ..."
    training: Rollouts
    evaluation: Rollouts
    check_share: float = 0.05  # of the training steps, that checks on the search may take
