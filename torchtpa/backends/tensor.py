"""Train on physics written in torch, and score on the real environment."""

from contextlib import ExitStack
from typing import Any

from torchtpa import user_code
from torchtpa.backends.base import Backend, Job
from torchtpa.devices import CPU
from torchtpa.errors import InputError
from torchtpa.rollouts.tensor import TensorPlayer
from torchtpa.tasks.classic import TENSOR_ENVS, TensorEnv
from torchtpa.tasks.task import Task
from torchtpa.workers.crew import Crew

CHECK_SHARE = 0.002  # its steps are far cheaper than a real episode's


def prepare(job: Job, crew: Crew, stack: ExitStack) -> Backend:
    if job.shaping.patience:
        raise InputError("--patience saves nothing under --backend tensor. Leave one of them out.")
    env = _built_in(job.task) if job.tensor_env is None else _users(job.tensor_env, job.task)
    training = TensorPlayer(env, job.facts.limit, job.policy, job.shaping, job.device)
    return Backend(training, job.real_rollouts(crew, CPU, stack), CHECK_SHARE)


def _built_in(task: Task) -> TensorEnv:
    if task.name not in TENSOR_ENVS or task.kwargs or task.wrappers:
        raise InputError(
            f"--backend tensor has {', '.join(TENSOR_ENVS)}, without --env-kwargs or "
            "--wrappers. Bring your own with --tensor-env file.py:factory."
        )
    return TENSOR_ENVS[task.name]()


def _users(source: Any, task: Task) -> TensorEnv:
    factory = user_code.load(source) if isinstance(source, str) else source
    user_code.require_arguments(factory, "The tensor environment's factory", (), dict(task.kwargs))
    env = factory(**task.kwargs)
    missing = [name for name in ("reset", "observe", "step") if not hasattr(env, name)]
    if missing:
        raise InputError(
            f"A tensor environment needs {' and '.join(missing)}: see docs/scaling.md."
        )
    return env
