"""A recipe for an environment, which workers can build too, and what is known about it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from torchtpa.tasks.team import Team, is_multi_agent
from torchtpa.utils import user_code
from torchtpa.utils.errors import InputError, install_hint, suggest, warn

# This number of steps stands for no time limit.
ENDLESS = 2**62


@dataclass(frozen=True)
class Task:
    """A picklable factory of an environment, with its wrappers and time limit."""

    name: str
    source: str | Callable[..., gym.Env]  # a registered id, or a factory
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    wrappers: Sequence[tuple[Callable[..., gym.Env], Mapping[str, Any]]] = ()
    limit: int | None = None  # a time limit to impose, in place of its own
    bulky: bool = False  # whether many live copies would push each other out of the cache

    def make(self, **more_kwargs: Any) -> gym.Env:
        kwargs = {**self.kwargs, **more_kwargs}
        if isinstance(self.source, str):
            if self.source in gym.registry and "mujoco" in str(gym.spec(self.source).entry_point):
                _route_mujoco_warnings()
            # -1 tells `gym.make` to add no time limit.
            unlimited = None if self.limit is None else -1
            env = gym.make(self.source, unlimited, disable_env_checker=True, **kwargs)
            env = env if self.limit is None else ImposedLimit(env, self.limit)
        else:
            env = _called(self.source, "The environment factory", (), kwargs)
            if is_multi_agent(env):
                return self._team(env)
            env = _require_env(env, "The environment factory")
            env = env if self.limit is None else _limited(env, self.limit)
        for wrapper, arguments in self.wrappers:
            env = _require_env(
                _called(wrapper, "The wrapper", (env,), dict(arguments)), "A wrapper"
            )
        return env

    def _team(self, env: Any) -> Team:
        if self.wrappers:
            raise InputError(
                "--wrappers are Gymnasium's, and would mix up a PettingZoo environment's agents. "
                "Wrap it in its factory."
            )
        return Team(env, self.limit)


def layers_of(env: gym.Env) -> list[gym.Env]:
    """Return the environment's wrappers, outermost first, and then the environment itself."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else [env]


def time_limit_of(env: gym.Env) -> int | None:
    limits = (int(w._max_episode_steps) for w in layers_of(env) if isinstance(w, TimeLimit))
    return min(limits, default=None)


class ImposedLimit(TimeLimit):
    """A time limit of ours or the user's, which remembers whether it ended the episode."""

    was_cut = False

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        steps = self._elapsed_steps = (self._elapsed_steps or 0) + 1  # type: ignore[assignment]
        self.was_cut = steps >= self._max_episode_steps and not truncated
        return observation, reward, terminated, truncated or self.was_cut, info


HARMLESS = (TimeLimit, ImposedLimit, OrderEnforcing, PassiveEnvChecker)  # They change no step.


def was_cut(env: gym.Env) -> bool:
    """Tell whether the episode that has just ended did so by an imposed limit alone."""
    return any(vars(layer).get("was_cut") for layer in layers_of(env))


def _limited(env: gym.Env, steps: int) -> gym.Env:
    for layer in layers_of(env):
        if isinstance(layer, TimeLimit) and layer._max_episode_steps < steps:
            # Otherwise the task's own limit would end the episode first.
            layer._max_episode_steps = ENDLESS
    return ImposedLimit(env, steps)


def try_make(task: Task, **more_kwargs: Any) -> gym.Env:
    """Build the environment, and explain the failures that are a user's mistake."""
    try:
        return task.make(**more_kwargs)
    except gym.error.DependencyNotInstalled as error:
        text = str(error).lower()
        extra = next((name for name in ("box2d", "mujoco") if name in text), None)
        hint = install_hint(extra) if extra else str(error)
        raise InputError(f"{task.name} needs a package that is not installed. {hint}") from error
    except (gym.error.UnregisteredEnv, gym.error.DeprecatedEnv) as error:
        near = suggest(str(task.source), gym.registry, most=3)
        raise InputError(
            f"There is no environment {task.name!r}.{near} "
            "For one that a package registers, write module:id; for your own, file.py:factory."
            if isinstance(task.source, str)
            else f"{task.name} could not be built: {error}"
        ) from error
    except Exception as error:
        stock = isinstance(task.source, str) and isinstance(error, gym.error.Error | ImportError)
        misused = isinstance(task.source, str) and bool(task.kwargs or task.wrappers or more_kwargs)
        if isinstance(error, InputError) or not (stock or misused):
            raise  # An error in the user's own code keeps its traceback.
        cause = str(error).partition(" was raised from the environment creator")[0]
        remedy = " Check --env-kwargs and --wrappers." if misused else ""
        raise InputError(f"{task.name} could not be built: {cause}.{remedy}") from error


def _called(maker: Any, role: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    try:
        return maker(*args, **kwargs)
    except TypeError:
        # The signature is read only after a failure, since that costs more than building many
        # environments.
        user_code.require_arguments(maker, role, args, kwargs)
        raise


def _require_env(env: Any, maker: str) -> gym.Env:
    if not isinstance(env, gym.Env):
        raise InputError(f"{maker} must return one gymnasium.Env, not {type(env).__name__}.")
    return env


def _route_mujoco_warnings() -> None:
    """Turn MuJoCo's warnings into ours.

    It would print each for every copy, and leave a log file.
    """
    try:
        import mujoco
    except ImportError:
        return  # Gymnasium will say what is missing.
    if mujoco.get_mju_user_warning() is None:
        mujoco.set_mju_user_warning(_warn_unless_deprecation)


def _warn_unless_deprecation(message: str) -> None:
    # Deprecations concern Gymnasium's model files, and not the user.
    if "deprecated" not in message:
        warn(f"MuJoCo: {message}")


@dataclass(frozen=True)
class EnvInfo:
    """What building a task shows, and what a rehearsal adds to that."""

    observation_space: gym.Space
    action_space: gym.Space
    threshold: float | None
    limit: int  # the most steps of an episode
    forgetful: bool  # whether its kind is known to forget earlier episodes when it is reset
    imposed: bool = False  # whether `limit` is ours or the user's, and not the task's own
    capped: bool = False  # whether `limit` is ours, because the task seems to have none
    registered: EnvSpec | None = None  # the registered task, if the task is exactly that one
    altered: str | None = None  # otherwise, the id of the registered task that it was made from
    team: int = 0  # how many agents share the policy, if the task is PettingZoo's

    # The rehearsal finds these.
    alone: bool = False  # whether only one copy can be live at a time
    remembers: bool = False  # whether an episode may depend on those that its copy played before
    needs_new_copies: bool = False  # whether that is only a leftover, which a new copy avoids
    trace: np.ndarray | None = None  # what `trace_of` gives for any new copy, if that is certain
    step_seconds: float = 0.0  # roughly, or 0 if that is not known

    @property
    def is_tabular(self) -> bool:
        """Whether the observation is one of a few states, so that a linear policy is a table."""
        return isinstance(self.observation_space, gym.spaces.Discrete)
