"""The ordinary way: the task's own `step`, in this process or on workers."""

from contextlib import ExitStack

from torchtpa.backends.base import Backend, Job
from torchtpa.devices import one_thread
from torchtpa.workers.crew import Crew


def prepare(job: Job, crew: Crew, stack: ExitStack) -> Backend:
    stack.enter_context(one_thread())
    rollouts = job.real_rollouts(crew, job.device, stack)
    return Backend("gymnasium", "by Gymnasium's own step", rollouts, rollouts)
