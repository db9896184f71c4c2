"""Play a few steps before training, to see whether a task keeps to training's rules."""

import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import replace

import gymnasium as gym
import numpy as np

from torchtpa.tasks.exploring import Step, explore, explore_rows
from torchtpa.tasks.info import EnvInfo
from torchtpa.tasks.reuse import forgets_on_reset
from torchtpa.tasks.task import HARMLESS, Task, keeping_statistics, layers_of, try_make
from torchtpa.tasks.vector import PRIVILEGED, VectorAdapter
from torchtpa.utils.errors import InputError, warn

SEED, STEPS = 0, 8


def trace_of(env: gym.Env) -> np.ndarray:
    return _numbers(explore(env, SEED, STEPS))


def same_trace(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-5, 1e-7, equal_nan=True)


def check_task(task: Task, info: EnvInfo, reuse_envs: bool | None, copies: int | None) -> EnvInfo:
    """Refuse what cannot be trained on, and warn of what would be trained on wrongly."""
    try:
        return _check(task, info, reuse_envs, copies)
    except InputError:
        raise
    except Exception:
        # An error of the environment will be raised again in training, with its episode's seed.
        return info


def check_vector(envs: VectorAdapter) -> bool:
    """Check a vector environment likewise, and return whether it gives action masks."""
    if envs.with_statistics:
        _warn_of_statistics(envs.with_statistics)
    if envs.drops_critic:
        warn(f"{envs.task.name}'s {PRIVILEGED!r} observations are privileged, and left out.")
    # A mask may first appear after a step.
    if envs.decoder.has_choices and not envs.has_given_mask:
        try:
            explore_rows(envs, SEED, STEPS)
        except InputError:
            raise
        except Exception:  # That error too will be raised again in training.
            return False
    return envs.has_given_mask


def _check(task: Task, info: EnvInfo, reuse_envs: bool | None, copies: int | None) -> EnvInfo:
    with closing(try_make(task)) as env:
        steps = list(explore(env, SEED, STEPS))
        again, times = zip(
            *((s, time.perf_counter()) for s in explore(env, SEED, STEPS)), strict=True
        )
        first, layers, seconds = _numbers(steps), layers_of(env), float(np.median(np.diff(times)))
    masked = any(step.masked for step in steps)

    beside_another = None if copies == 1 else _trace_beside_another(task)
    alone = beside_another is None
    if alone or not same_trace(first, beside_another):  # type: ignore[arg-type]
        with closing(try_make(task)) as env:
            repeats = same_trace(first, trace_of(env))
        if not repeats:
            warn(
                f"{task.name} plays differently twice from the same seed, so candidates do not "
                "meet the same episodes, and runs do not repeat. Call super().reset(seed=seed) and "
                "draw random numbers from self.np_random, or else raise --episodes."
            )
            return replace(info, masked=masked, alone=alone, step_seconds=seconds)
        if not alone:
            alone = True
            warn(
                f"The copies of {task.name} disturb each other, so one is played at a time. Keep "
                "its state in the instance to go faster, or give --copies 1."
            )
    remembers = not same_trace(first, _numbers(again))
    _warn_of_memory(
        task, layers, remembers and not (info.forgetful if reuse_envs is None else reuse_envs)
    )
    replays = (
        not (info.forgetful or remembers) and reuse_envs is None and forgets_on_reset(task, seconds)
    )
    return replace(
        info, masked=masked, alone=alone, trace=first, step_seconds=seconds, replays=replays
    )


def _trace_beside_another(task: Task) -> np.ndarray | None:
    """Return an episode's numbers while a second copy is stepped too, or None if there cannot be
    two.
    """
    with ExitStack() as stack:
        env = stack.enter_context(closing(try_make(task)))
        try:
            other = stack.enter_context(closing(task.make()))
        except Exception as error:
            warn(
                f"A second copy of {task.name} cannot be built ({error!r}), so one is played at a "
                "time. Give --copies 1 to silence this."
            )
            return None
        if other.unwrapped is env.unwrapped:
            raise InputError(
                f"{task.name} returns the same environment each time, but episodes are played side "
                "by side. Make a new one inside the function, or give --copies 1 --reuse-envs."
            )
        disturbance, steps = explore(other, SEED + 1, STEPS), []
        for step in explore(env, SEED, STEPS):
            steps.append(step)
            next(disturbance, None)
        return _numbers(steps)


def _warn_of_memory(task: Task, layers: list[gym.Env], remembers: bool) -> None:
    wrappers = [layer for layer in layers[:-1] if type(layer) not in HARMLESS]
    stock = not wrappers and type(layers[-1]).__module__.startswith("gymnasium.")
    if learning := keeping_statistics(wrappers):
        _warn_of_statistics(learning)
    elif remembers and not stock:
        # What BipedalWalker remembers only changes rounding, so a stock task gets no warning.
        suspects = "".join(f" or {type(wrapper).__name__}" for wrapper in wrappers)
        warn(
            f"In {task.name}{suspects}, what follows a reset depends on earlier episodes. Each "
            "episode gets a new copy, so only first episodes are ever played. Let the seed in "
            "reset decide the episode, or give --reuse-envs, though runs then do not repeat."
        )


def _warn_of_statistics(wrappers: list[str]) -> None:
    warn(
        f"{' and '.join(wrappers)} keeps running statistics, which are not saved with the policy, "
        "so the reported return may not be what it earns. Leave it out: observations are "
        "normalised anyway, and the scale of rewards does not matter."
    )


def _numbers(steps: Iterable[Step]) -> np.ndarray:
    return np.hstack([part for step in steps for part in step[:3]])
