"""What a back end is given, and what it gives back."""

import functools
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchtpa.errors import InputError
from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Rollouts, Shaping
from torchtpa.rollouts.lockstep import LockstepPlayer
from torchtpa.rollouts.player import Player
from torchtpa.tasks.checks import same_trace, trace_of
from torchtpa.tasks.opening import TaskFacts
from torchtpa.tasks.sims import Sims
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
    copies: int | None = None
    trace: np.ndarray | None = None  # of the task as this process builds it
    tensor_env: Any = None
    vector: VectorSims | None = None

    @property
    def real_task(self) -> Task:
        assert self.task is not None
        return self.task

    def real_player(self, device: torch.device) -> Player:
        """On the task's own environment, from which every reported score comes."""
        more = self.reuse_envs, self.copies, self.facts.imposed
        return Player(self.real_task, self.policy, self.shaping, device, *more)

    def lockstep_player(self, sims: Sims, device: torch.device) -> LockstepPlayer:
        facts = self.facts
        return LockstepPlayer(sims, facts.limit, self.policy, self.shaping, device, facts.imposed)

    def require_same_task(self) -> None:
        """For a worker, whose imports know nothing of what the user has patched since."""
        if self.trace is not None:
            with closing(self.real_task.make()) as env:
                if not same_trace(trace_of(env), self.trace):
                    raise InputError(
                        f"{self.name} plays differently in a worker, as it would if its class or "
                        "module had been changed after its import. Make the change inside the "
                        "factory, or use --workers 1."
                    )

    def real_rollouts(self, crew: Crew, device: torch.device, stack: ExitStack) -> Rollouts:
        return self.on_workers(Job.real_player, crew, device, stack)

    def on_workers(
        self, make: Callable[..., Rollouts], crew: Crew, device: torch.device, stack: ExitStack
    ) -> Rollouts:
        """`make` takes a job and a device."""
        facts = replace(self.facts, registered=None)
        light = replace(self, facts=facts, tensor_env=None, vector=None)  # to be pickled
        recipe = functools.partial(make, light)
        return crew.hire(recipe, light.require_same_task, device, facts.limit, stack)


@dataclass(frozen=True)
class Backend:
    name: str
    how: str  # completes "Episodes are played ..."
    training: Rollouts
    evaluation: Rollouts
    check_share: float = 0.05  # of the training steps, that checks on the search may take
