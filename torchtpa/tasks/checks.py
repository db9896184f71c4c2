"""Rehearse a task with random actions, to see whether it keeps to training's rules."""

import itertools
import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch

from torchtpa.policies.actions import ActionDecoder
from torchtpa.policies.spaces import leaves, same_axes, take_apart
from torchtpa.tasks.single_envs import one_reward
from torchtpa.tasks.task import HARMLESS, EnvInfo, Task, layers_of, try_make
from torchtpa.utils.errors import InputError, warn

SEEDS = range(4)
# Each episode of the rehearsal lasts about a tenth of a second, within these numbers of steps.
FEWEST_STEPS, MOST_STEPS, SECONDS = 8, 100, 0.1
# All outputs together are spread about as widely as those of a first generation.
SPREAD = 0.8
# An action is held for this many steps, since actions drawn anew at each would cancel out.
HELD_FOR = 8


class Recording(NamedTuple):
    """What one short episode showed."""

    numbers: np.ndarray  # its observations, rewards and terminations
    attributes: list[dict[str, Any]]  # the environment's own numbers afterwards
    step_seconds: float


def check_task(task: Task, info: EnvInfo, copies: int | None) -> EnvInfo:
    """Refuse what cannot be trained on, and add what the rehearsal shows to the task's record."""
    try:
        return _rehearsed(task, info, copies)
    except InputError:
        raise
    except Exception:
        # An error of the environment will be raised again in training, with its episode's seed.
        return info


def trace_of(env: gym.Env) -> np.ndarray:
    """Return the numbers of a few steps, by which two new copies of a task can be compared."""
    return _recorded(env, SEEDS[0], FEWEST_STEPS).numbers


def same_trace(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, 1e-5, 1e-7, equal_nan=True)


def random_steps(env: gym.Env, seed: int) -> Iterator[tuple[Any, Any, bool]]:
    """Yield the observation, reward and termination of each step of an episode of random actions.

    The first observation comes with a reward of 0. The seed decides the actions too.
    """
    decoder, generator = ActionDecoder(env.action_space), np.random.default_rng([seed, 1])
    width = sum(decoder.widths)
    observation, info = env.reset(seed=seed)
    yield observation, 0.0, False
    for step in itertools.count():
        if is_new := step % HELD_FOR == 0:
            outputs = generator.normal(0, SPREAD / width**0.5, (1, width)).astype(np.float32)
        if (mask := decoder.mask_in(info)) is not None or is_new:
            action = decoder.for_env(torch.from_numpy(outputs), mask)[0]
        observation, reward, terminated, truncated, info = env.step(action)
        yield observation, reward, bool(terminated)
        if terminated or truncated:
            return


def _rehearsed(task: Task, info: EnvInfo, copies: int | None) -> EnvInfo:
    """Play the same seeds on one copy that is used again and again, and on new copies."""
    seeds = () if info.forgetful else SEEDS
    with closing(try_make(task)) as env:
        first = _recorded(env, SEEDS[0], FEWEST_STEPS)
        steps = int(np.clip(SECONDS / max(first.step_seconds, 1e-9), FEWEST_STEPS, MOST_STEPS))
        reused = [_recorded(env, seed, steps) for seed in seeds]
        *wrappers, core = layers_of(env)
    beside_another = None if copies == 1 else _trace_beside_another(task)
    info = replace(info, alone=beside_another is None, step_seconds=first.step_seconds)

    if beside_another is None or not same_trace(first.numbers, beside_another):
        if not same_trace(first.numbers, _on_new_copy(task, SEEDS[0], FEWEST_STEPS).numbers):
            warn(
                f"{task.name} plays differently twice from the same seed, so candidates do not "
                "meet the same episodes, and runs do not repeat. Call super().reset(seed=seed) and "
                "draw random numbers from self.np_random, or else raise --episodes."
            )
            return replace(info, remembers=True)
        if not info.alone:
            warn(
                f"The copies of {task.name} disturb each other, so one is played at a time. Keep "
                "its state in the instance to go faster, or give --copies 1."
            )
        info = replace(info, alone=True)

    pairs = zip(reused, (_on_new_copy(task, seed, steps) for seed in seeds), strict=True)
    if all(_is_same(*pair) for pair in pairs):
        return replace(info, trace=first.numbers)
    # What BipedalWalker keeps of its Box2D world is no part of the task, and only changes rounding.
    is_stock = type(core).__module__.startswith("gymnasium.")
    if is_stock and all(type(wrapper) in HARMLESS for wrapper in wrappers):
        return replace(info, trace=first.numbers, needs_new_copies=True)
    return replace(info, trace=first.numbers, remembers=True)


def _trace_beside_another(task: Task) -> np.ndarray | None:
    """Return the trace while a second copy is stepped too, or None if there cannot be two."""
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
                "by side. Make a new one inside the function, or give --copies 1."
            )
        return _recorded(env, SEEDS[0], FEWEST_STEPS, random_steps(other, SEEDS[1])).numbers


def _on_new_copy(task: Task, seed: int, steps: int) -> Recording:
    with closing(try_make(task)) as env:
        return _recorded(env, seed, steps)


def _recorded(
    env: gym.Env, seed: int, steps: int, beside: Iterator[Any] | None = None
) -> Recording:
    """Play up to so many steps, each followed by one of the episode `beside` it, if any."""
    numbers: list[Any] = []
    times = []
    for observation, reward, terminated in itertools.islice(random_steps(env, seed), steps + 1):
        times.append(time.perf_counter())
        numbers += [_flattened(env.observation_space, observation), one_reward(reward), terminated]
        if beside is not None:
            next(beside, None)
    attributes = [{n: _summary(v) for n, v in vars(layer).items()} for layer in layers_of(env)]
    return Recording(np.hstack(numbers), attributes, float(np.median(np.diff(times))))


def _is_same(first: Recording, second: Recording) -> bool:
    """Tell whether two episodes agree, with the environments' own numbers.

    Among those, a count of episodes might change the task only much later.
    """
    same_play = np.array_equal(first.numbers, second.numbers, equal_nan=True)
    return same_play and first.attributes == second.attributes


def _flattened(space: gym.Space, observation: Any) -> np.ndarray:
    """Flatten an observation, and refuse one of the wrong size, which NumPy would broadcast."""
    parts = zip(leaves(space, "observation"), take_apart(space, observation), strict=True)
    for (name, leaf), part in parts:
        wanted, found = leaf.shape or (), np.shape(part)
        if not same_axes(found, wanted):
            raise InputError(
                f"The environment's {name} has the shape {tuple(found)}, but its observation_space "
                f"says {wanted}. Correct whichever is wrong."
            )
    return np.array(gym.spaces.flatten(space, observation), np.float64)


def _summary(value: Any) -> Any:
    if isinstance(value, Real):
        return "nan" if math.isnan(value) else value
    if isinstance(value, np.ndarray):
        return value.shape if value.dtype == object else value.tobytes()
    return len(value) if isinstance(value, list | dict | set) else None
