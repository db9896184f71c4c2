"""What it takes to build a runner, in this process or in a worker."""

from contextlib import closing
from dataclasses import dataclass

import torch

from torchtpa.policies.policy import Policy
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts, SegmentBatch, Transitions
from torchtpa.rollouts.runner import Runner
from torchtpa.tasks.batched import open_batched
from torchtpa.tasks.checks import same_trace, trace_of
from torchtpa.tasks.single_envs import SingleEnvs
from torchtpa.tasks.task import EnvInfo, Task


@dataclass(frozen=True)
class Recipe:
    """A picklable factory of runners for one task and policy."""

    task: Task
    policy: Policy
    info: EnvInfo
    reuse_envs: bool
    copies: int | None

    def real(self, device: torch.device) -> Runner:
        """Return a runner on the task's own environment, from which every reported score comes."""
        envs = SingleEnvs(self.task, self.info, self.policy, self.reuse_envs, self.copies)
        return Runner(envs, self.info, self.policy, device)

    def batched(self, device: torch.device, threads: int = 1) -> "FastOrReal":
        fast = Runner(open_batched(self.task, threads), self.info, self.policy, device)
        return FastOrReal(fast, self.real(device))

    def has_changed(self) -> bool:
        """Tell whether a new environment plays otherwise than the first one did."""
        if self.info.trace is None:
            return False
        with closing(self.task.make()) as env:
            return not same_trace(trace_of(env), self.info.trace)


@dataclass
class FastOrReal:
    """A runner on a task's batched or vector form, with the real environment behind it.

    The real one plays the scores that are reported, and batches too small to gain from the other.
    """

    fast: Runner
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
