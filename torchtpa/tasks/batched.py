"""Find a task's batched form, and make sure that it is the same task."""

import copy
import functools
import inspect
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from torchtpa.tasks.batched_env import BatchedEnv
from torchtpa.tasks.classic import EQUATIONS, BatchedClassic
from torchtpa.tasks.task import HARMLESS, Task, layers_of

# Methods that use `singledispatch` appear to be defined in functools.
STOCK_FILES = os.path.dirname(gym.__file__), functools.__file__
COMPARED_SEEDS, COMPARED_STEPS = (0, 1), 30


class NotBatched(Exception):
    """The task has no batched form. The message says why."""


def open_batched(task: Task, threads: int = 1, device: torch.device | None = None) -> BatchedEnv:
    """Open the task's batched form, in NumPy, or in torch if a `device` is given."""
    env = task.make()
    try:
        return _batched_form(env, threads, device)
    except NotBatched:
        env.close()
        raise


def require_agreement(task: Task) -> None:
    """Play a few steps both ways, which also notices a class that has been patched."""
    with closing(open_batched(task)) as envs, closing(task.make()) as env:
        space = copy.deepcopy(env.action_space)
        space.seed(0)
        try:
            with warnings.catch_warnings(action="ignore"):
                agrees = all(_agrees(envs, env, space, seed) for seed in COMPARED_SEEDS)
        except Exception as error:
            # Another version of Gymnasium may lack an attribute, for example.
            raise NotBatched(f"its batched form raised {error!r}") from error
    if not agrees:
        raise NotBatched("its step differs from Gymnasium's stock one")


def _batched_form(env: gym.Env, threads: int, device: torch.device | None) -> BatchedEnv:
    *wrappers, core = layers_of(env)
    family, _, name = type(core).__module__.removeprefix("gymnasium.envs.").partition(".")
    if family not in ("classic_control", "mujoco"):
        raise NotBatched("it is none of Gymnasium's classic control or MuJoCo tasks")
    for wrapper in wrappers:
        if type(wrapper) not in HARMLESS:
            raise NotBatched(f"it is wrapped in {type(wrapper).__name__}")
    replaced = any(callable(value) for layer in (*wrappers, core) for value in vars(layer).values())
    replaced |= any(_is_patched(type(layer)) for layer in (*wrappers, core))
    if replaced or core.render_mode == "human":
        raise NotBatched("one of its methods is replaced" if replaced else "it shows a window")
    if family == "classic_control" and name in EQUATIONS:
        return BatchedClassic(EQUATIONS[name], core, device)
    if device is not None:
        raise NotBatched("MuJoCo does not run in torch")
    try:
        from torchtpa.tasks.mujoco import TASKS
    except ImportError:
        raise NotBatched("batches need MuJoCo 4.2 or later") from None
    if name not in TASKS:
        raise NotBatched("only version 5 of the MuJoCo tasks is batched")
    return TASKS[name](core, threads)


def _is_patched(kind: type) -> bool:
    """Tell whether a function of Gymnasium's class, or of its module, has been replaced."""
    owners = (base for base in kind.__mro__ if base.__module__.startswith("gymnasium."))
    codes = (getattr(f, "__code__", None) for owner in owners for f in _functions_of(owner))
    return not all(code and code.co_filename.startswith(STOCK_FILES) for code in codes)


def _functions_of(owner: type) -> Iterator[Any]:
    for function in filter(inspect.isfunction, vars(sys.modules[owner.__module__]).values()):
        # Those from typing and the like are only imports.
        if function.__module__.partition(".")[0] not in sys.stdlib_module_names:
            yield function
    for member in vars(owner).values():
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if callable(function) and not inspect.isclass(function):
            yield function


def _agrees(envs: BatchedEnv, env: gym.Env, space: gym.Space, seed: int) -> bool:
    ours, theirs = [envs.reset(np.array([seed]))[0]], [env.reset(seed=seed)[0]]
    for _ in range(COMPARED_STEPS):
        action = space.sample()
        ours += [column[0] for column in envs.step(np.array([action]))]
        *step, truncated, _ = env.step(action)
        theirs += step
        if step[-1] or truncated:
            break
    found, expected = (np.hstack(values).astype(float) for values in (ours, theirs))
    # MountainCarContinuous keeps its state in float32.
    return found.shape == expected.shape and np.allclose(found, expected, 1e-5, 1e-6)
