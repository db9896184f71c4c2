"""A controller of the user's own: any function from an observation to an action."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from torchtpa.policies.observations import Moments
from torchtpa.policies.spaces import leaves, put_together, same_axes, take_apart
from torchtpa.rollouts.interface import Outcome, blaming_episode
from torchtpa.runs.named_task import NamedTask
from torchtpa.tasks.episode_info import EpisodeInfo, numbers_in
from torchtpa.tasks.single_envs import one_reward
from torchtpa.tasks.task import Task, try_make, was_cut
from torchtpa.utils import user_code
from torchtpa.utils.errors import InputError


class Controller:
    """A user's function, or an object with `act` or `__call__` and perhaps `reset`."""

    def __init__(self, source: Any, named: NamedTask) -> None:
        if named.task is None:
            raise InputError("A controller plays one environment at a time. Name one with --env.")
        self.task: Task = named.task
        self.name, self.action_space = user_code.name_of(source), named.info.action_space
        self.reuses_envs = named.reuse_envs
        code = user_code.load(source) if isinstance(source, str) else source
        if inspect.isclass(code):
            user_code.require_arguments(code, "The controller", (), {})
            code = code()
        self.function = getattr(code, "act", code)
        self.reset = getattr(code, "reset", lambda: None)
        user_code.require_arguments(self.function, "The controller", ("observation",), {})

    def act(self, observation: Any, info: Any = None) -> Any:
        """Return the controller's action, in the form and within the bounds of the action space."""
        try:
            given = list(take_apart(self.action_space, self.function(observation)))
            parts = [np.asarray(p.detach().cpu() if hasattr(p, "cpu") else p, float) for p in given]
        except Exception as error:
            raise InputError(
                f"The controller {self.name} failed with {type(error).__name__}: {error}. It must "
                f"take one observation, and return one action from {self.action_space}."
            ) from error
        kinds = (leaf for _, leaf in leaves(self.action_space, "action"))
        checked = itertools.starmap(self._checked, zip(parts, kinds, strict=True))
        return put_together(self.action_space, checked)

    def play(self, seeds: np.ndarray) -> Outcome:
        """Play an episode on each seed, one after another."""
        rows, infos = [], []
        for env, seed in self.environments(seeds):
            total, length, info = 0.0, 0, EpisodeInfo()
            self.reset()
            for step in steps_of(env, seed, self.act):
                total, length = total + step.reward, length + 1
                info.add(step.info)
            rows.append((total if math.isfinite(total) else math.nan, length, was_cut(env)))
            infos.append(numbers_in(info.summary()))
        returns, lengths, cut = map(np.array, zip(*rows, strict=True))
        return Outcome(returns, returns, lengths, cut, Moments.empty(0), infos)

    def environments(self, seeds: np.ndarray) -> Iterator[tuple[gym.Env, int]]:
        """Yield each seed with the environment to play it on, as a policy's runner would have."""
        for part in [seeds] if self.reuses_envs else seeds[:, None]:
            with closing(try_make(self.task)) as env:
                yield from ((env, seed) for seed in part.tolist())

    def _checked(self, values: np.ndarray, leaf: Any) -> Any:
        if same_axes(values.shape, leaf.shape) and np.isfinite(values).all():
            values = values.reshape(leaf.shape)
            if isinstance(leaf, gym.spaces.Box):
                return np.asarray(values.clip(leaf.low, leaf.high), leaf.dtype)
            whole = values.astype(leaf.dtype)
            if (whole == values).all() and leaf.contains(whole):
                return int(whole) if isinstance(leaf, gym.spaces.Discrete) else whole
        raise InputError(
            f"The controller {self.name} returned {values.tolist()}, which is no action of {leaf}. "
            "Return one of that shape, without NaN or infinity."
        )


class Step(NamedTuple):
    reward: float
    info: dict[str, Any]


def steps_of(env: gym.Env, seed: int, act: Callable[[Any, Any], Any]) -> Iterator[Step]:
    """Play one episode in a plain loop. `act` gets each observation with its info."""
    with blaming_episode(lambda: seed):
        (observation, info), is_over = env.reset(seed=seed), False
        while not is_over:
            observation, reward, terminated, truncated, info = env.step(act(observation, info))
            is_over = terminated or truncated
            yield Step(one_reward(reward), info)
