"""What it takes to build a runner, in this process or in a worker."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import torch

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Batch, Outcome
from torchtpa.rollouts.lockstep import LockstepRunner
from torchtpa.rollouts.runner import Runner
from torchtpa.rollouts.segments import SegmentBatch, Transitions
from torchtpa.tasks.batched import open_batched
from torchtpa.tasks.checks import same_trace, trace_of
from torchtpa.tasks.task import Task


@dataclass(frozen=True)
class Recipe:
    """A picklable factory of runners for one task and policy."""

    task: Task
    policy: Policy
    limit: int  # of an episode's steps
    imposed: bool  # whether that is not the task's own
    reuse_envs: bool
    copies: int | None
    trace: np.ndarray | None  # of the task as this process builds it

    def real(self, device: torch.device) -> Runner:
        """On the task's own environment, from which every reported score comes."""
        more = self.reuse_envs, self.copies, self.imposed
        return Runner(self.task, self.policy, device, *more)

    def batched(self, device: torch.device, threads: int = 1) -> "BatchedOrReal":
        envs, more = open_batched(self.task, threads), (device, self.imposed)
        return BatchedOrReal(
            LockstepRunner(envs, self.limit, self.policy, *more), self.real(device)
        )

    def has_changed(self) -> bool:
        """Whether a new environment plays otherwise than the first one did."""
        if self.trace is None:
            return False
        with closing(self.task.make()) as env:
            return not same_trace(trace_of(env), self.trace)


@dataclass
class BatchedOrReal:
    """A runner on a task's batched form. The real environment plays what is reported, and what is
    too little to gain from a batch.
    """

    batched: LockstepRunner
    real: Runner

    def run(self, batch: Batch) -> Outcome:
        real = batch.reported or len(batch.seeds) < self.batched.envs.fewest_rows
        return (self.real if real else self.batched).run(batch)

    def slots(self, wanted: int) -> int:
        return wanted

    def run_segments(self, batch: SegmentBatch) -> Transitions:
        return self.batched.run_segments(batch)

    def close(self) -> None:
        self.batched.close()
        self.real.close()
