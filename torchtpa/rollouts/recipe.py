"""What it takes to build a runner, in this process or in a worker."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np
import torch

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts, SegmentBatch, Transitions
from torchtpa.rollouts.lockstep import LockstepRunner
from torchtpa.rollouts.runner import Runner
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

    def batched(self, device: torch.device, threads: int = 1) -> "FastOrReal":
        envs = open_batched(self.task, threads)
        fast = LockstepRunner(envs, self.limit, self.policy, device, self.imposed)
        return FastOrReal(fast, self.real(device))

    def has_changed(self) -> bool:
        """Whether a new environment plays otherwise than the first one did."""
        if self.trace is None:
            return False
        with closing(self.task.make()) as env:
            return not same_trace(trace_of(env), self.trace)


@dataclass
class FastOrReal:
    """A runner on a task's batched or vector form, with the real environment behind it.

    The real one plays the scores that are reported, and batches too small to gain from the other.
    """

    fast: LockstepRunner
    real: Rollouts

    def run(self, batch: Batch) -> Outcome:
        is_real = batch.reported or len(batch.seeds) < self.fast.envs.fewest_rows
        return (self.real if is_real else self.fast).run(batch)

    def slots(self, wanted: int) -> int:
        return self.fast.slots(wanted)

    def run_segments(self, batch: SegmentBatch) -> Transitions:
        return self.fast.run_segments(batch)

    def close(self) -> None:
        self.fast.close()
        self.real.close()
