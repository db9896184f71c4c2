"""`--backend`: which runner plays a run's episodes."""

from contextlib import ExitStack, closing
from dataclasses import dataclass

import torch

from torchtpa.parallel.spread import Workers
from torchtpa.policies.policy import Policy
from torchtpa.policies.spaces import same_shapes
from torchtpa.rollouts.interface import Batch, Outcome, Rollouts
from torchtpa.rollouts.recipe import FastOrReal, Recipe
from torchtpa.rollouts.runner import Runner
from torchtpa.runs.named_task import NamedTask
from torchtpa.settings.schema import Settings
from torchtpa.tasks.batched import NotBatched, open_batched, require_agreement
from torchtpa.tasks.batched_env import BatchedEnv
from torchtpa.tasks.task import Task
from torchtpa.tasks.tensor import TensorAdapter
from torchtpa.tasks.vector import VectorAdapter
from torchtpa.utils import user_code
from torchtpa.utils.devices import CPU, one_thread
from torchtpa.utils.errors import InputError, warn
from torchtpa.utils.text import counted

TENSOR_CHECK_SHARE = 0.002  # A tensor environment's steps are far cheaper than those of a real one.
WITHOUT_SEEDS = {
    "all": "takes one seed for all its rows, so candidates meet different episodes",
    "none": "takes no seed in reset, so candidates meet different episodes, and neither a run nor "
    "its resumption repeats exactly",
}


@dataclass(frozen=True)
class Backend:
    """A run's runners: one for the candidates, and one for the evaluator."""

    name: str
    how: str  # completes "Episodes are played ..."
    training: Rollouts
    evaluation: Rollouts
    check_share: float = 0.05  # Evaluations may cost this share of the training steps.


@dataclass(frozen=True)
class InTurn:
    """A scorer for a simulator that opens only once, so that training must close it first."""

    own: Rollouts
    training: Rollouts

    def run(self, batch: Batch) -> Outcome:
        self.training.close()
        with closing(self.own):
            return self.own.run(batch)

    def close(self) -> None:
        self.own.close()


def open_backend(
    s: Settings,
    named: NamedTask,
    policy: Policy,
    workers: Workers,
    stack: ExitStack,
) -> Backend:
    """Open the runners for training and for evaluation. `stack` closes them."""
    device, info = torch.device(s.device), named.info
    recipe = named.recipe(policy)

    def runner_on(envs: BatchedEnv) -> Runner:
        return Runner(envs, info, policy, device)

    if s.backend == "vector":
        envs = _vector_envs(s, named)
        rollouts: Rollouts = runner_on(envs)
        if recipe is not None:
            rollouts = FastOrReal(runner_on(envs), workers.start(recipe, Recipe.real, CPU, stack))
        return Backend("vector", f"on the vector environment {envs.task.name}", rollouts, rollouts)

    assert recipe is not None
    if s.backend == "tensor":
        training = runner_on(stack.enter_context(closing(_tensor_envs(s, named, recipe.task))))
        real = workers.start(recipe, Recipe.real, CPU, stack)
        return Backend("tensor", f"in torch on {device}", training, real, TENSOR_CHECK_SHARE)

    stack.enter_context(one_thread())
    if not _is_batched(s, recipe.task):
        rollouts = workers.start(recipe, Recipe.real, device, stack)
        return Backend("gymnasium", "by Gymnasium's own step", rollouts, rollouts)
    if s.ray is not None:
        rollouts = workers.start(recipe, Recipe.batched, device, stack)
        return Backend("batched", "in batches on Ray", rollouts, rollouts)
    rollouts = stack.enter_context(closing(recipe.batched(device, workers.threads())))
    threads = counted(rollouts.fast.envs.threads, "thread")
    return Backend("batched", f"in batches on {threads}", rollouts, rollouts)


def _is_batched(s: Settings, task: Task) -> bool:
    # Under auto, a user who has said how to handle the task's copies gets real ones.
    if s.backend == "gymnasium" or (s.backend == "auto" and (s.copies or not s.reuse_envs)):
        return False
    if s.curriculum is not None:
        return False
    try:
        require_agreement(task)
    except NotBatched as why:
        if s.backend == "auto":
            return False
        raise InputError(
            f"--backend batched cannot play {task.name}, as {why}. Leave it out, or bring a "
            "batched form of your own with --vector-env."
        ) from None
    return True


def _tensor_envs(s: Settings, named: NamedTask, task: Task) -> BatchedEnv:
    device = torch.device(s.device)
    if s.patience:
        raise InputError("--patience saves nothing under --backend tensor. Leave one of them out.")
    if s.tensor_env is not None:
        factory = user_code.load(s.tensor_env) if isinstance(s.tensor_env, str) else s.tensor_env
        user_code.require_arguments(
            factory, "The tensor environment's factory", (), {**task.kwargs}
        )
        return TensorAdapter(factory(**task.kwargs), named.info.observation_space, device)
    try:
        require_agreement(task)
        return open_batched(task, device=device)
    except NotBatched as why:
        raise InputError(
            f"--backend tensor has the classic control tasks, and cannot play {task.name}, as "
            f"{why}. Bring your own with --tensor-env file.py:factory."
        ) from None


def _vector_envs(s: Settings, named: NamedTask) -> VectorAdapter:
    envs = named.vector
    if envs is None:
        raise InputError("--backend vector needs --vector-env file.py:make, which takes num_envs.")
    for role in ("observation_space", "action_space"):
        if not same_shapes(getattr(envs, role), getattr(named.info, role)):
            raise InputError(
                f"{envs.task.name} has the {role} {getattr(envs, role)}, but {named.name} has "
                f"{getattr(named.info, role)}. Make them the same task, or leave --env out."
            )
    if named.task is None and s.ray is not None:
        raise InputError("A vector environment runs in this process. Leave --ray out.")
    if envs.seeding in WITHOUT_SEEDS:
        warn(
            f"{envs.task.name} {WITHOUT_SEEDS[envs.seeding]}. "
            "On whole episodes with noisy returns, raise --episodes."
        )
    return envs
