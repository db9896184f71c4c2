"""Train on physics written in torch, and score on the real environment."""

from contextlib import ExitStack

from torchtpa import user_code
from torchtpa.backends.base import Backend, Job
from torchtpa.devices import CPU
from torchtpa.errors import InputError
from torchtpa.tasks.batched import NotBatched, open_sims, require_agreement
from torchtpa.tasks.sims import Sims
from torchtpa.tasks.tensor import TensorSims
from torchtpa.workers.crew import Crew

CHECK_SHARE = 0.002  # its steps are far cheaper than a real episode's


def prepare(job: Job, crew: Crew, stack: ExitStack) -> Backend:
    if job.shaping.patience:
        raise InputError("--patience saves nothing under --backend tensor. Leave one of them out.")
    sims = _built_in(job) if job.tensor_env is None else _users(job)
    stack.callback(sims.close)
    training = job.lockstep_player(sims, job.device)
    evaluation = job.real_rollouts(crew, CPU, stack)
    return Backend("tensor", f"in torch on {job.device}", training, evaluation, CHECK_SHARE)


def _built_in(job: Job) -> Sims:
    try:
        require_agreement(job.real_task)
        return open_sims(job.real_task, device=job.device)
    except NotBatched as why:
        raise InputError(
            f"--backend tensor has the classic control tasks, and cannot play {job.name}, as "
            f"{why}. Bring your own with --tensor-env file.py:factory."
        ) from None


def _users(job: Job) -> Sims:
    source, task = job.tensor_env, job.real_task
    factory = user_code.load(source) if isinstance(source, str) else source
    user_code.require_arguments(factory, "The tensor environment's factory", (), dict(task.kwargs))
    env = factory(**task.kwargs)
    missing = [name for name in ("reset", "observe", "step") if not hasattr(env, name)]
    if missing:
        raise InputError(
            f"A tensor environment needs {' and '.join(missing)}: see docs/scaling.md."
        )
    return TensorSims(env, job.facts.observation_space, job.device)
