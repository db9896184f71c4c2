"""Batches where they are the same task, and else the ordinary way."""

from contextlib import ExitStack

from torchtpa.backends import batched, gymnasium
from torchtpa.backends.base import Backend, Job
from torchtpa.tasks.batched import NotBatched, require_agreement
from torchtpa.workers.crew import Crew


def prepare(job: Job, crew: Crew, stack: ExitStack) -> Backend:
    try:
        if not job.reuse_envs or job.copies:
            raise NotBatched("the user has said how to handle its copies")
        require_agreement(job.real_task)
    except NotBatched:
        return gymnasium.prepare(job, crew, stack)
    return batched.start(job, crew, stack)
