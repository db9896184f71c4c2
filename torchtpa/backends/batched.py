"""Gymnasium's MuJoCo and classic control tasks, with the whole population stepped at once."""

from contextlib import ExitStack

import torch

from torchtpa.backends.base import Backend, Job
from torchtpa.devices import one_thread
from torchtpa.errors import InputError
from torchtpa.rollouts.interface import Batch, Outcome
from torchtpa.tasks.batched import NotBatched, open_sims, require_agreement
from torchtpa.text import counted
from torchtpa.workers.crew import Crew


def prepare(job: Job, crew: Crew, stack: ExitStack) -> Backend:
    try:
        require_agreement(job.real_task)
    except NotBatched as why:
        raise InputError(
            f"--backend batched cannot play {job.name}, as {why}. Leave it out, or bring a batched "
            "form of your own with --vector-env."
        ) from None
    return start(job, crew, stack)


def start(job: Job, crew: Crew, stack: ExitStack) -> Backend:
    """For a task that has passed the comparison."""
    stack.enter_context(one_thread())
    if crew.ray is not None:
        on_ray = job.on_workers(TwoWays, crew, job.device, stack)
        return Backend("batched", "in batches on Ray", on_ray, on_ray)
    rollouts = TwoWays(job, job.device, crew.threads())
    stack.callback(rollouts.close)
    threads = getattr(rollouts.batched.sims, "threads", 1)
    return Backend("batched", f"in batches on {counted(threads, 'thread')}", rollouts, rollouts)


class TwoWays:
    """The real environment plays what is reported, and what is too little to gain from a batch."""

    def __init__(self, job: Job, device: torch.device, threads: int = 1) -> None:
        sims = open_sims(job.real_task, threads)
        self.batched = job.lockstep_player(sims, device)
        self.real = job.real_player(device)

    def run(self, batch: Batch) -> Outcome:
        real = batch.reported or len(batch.seeds) < self.batched.sims.fewest_rows
        return (self.real if real else self.batched).run(batch)

    def close(self) -> None:
        self.batched.close()
        self.real.close()
