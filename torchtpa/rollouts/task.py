"""A recipe for an environment, which can be sent to workers and built many times."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import TimeLimit

from torchtpa import user_code
from torchtpa.errors import InputError, install_hint, suggest
from torchtpa.policies.spaces import leaves

DEFAULT_CAP = 1000  # steps, for an environment with no time limit of its own

# Known to forget everything on a seeded reset. BipedalWalker, for one, keeps its Box2D world.
FORGETFUL = tuple(
    f"gymnasium.envs.{family}"
    for family in ("classic_control", "toy_text", "mujoco", "box2d.lunar_lander")
)


@dataclass(frozen=True)
class Task:
    name: str
    source: str | Callable[..., gym.Env]  # a registered id, or a factory
    kwargs: Mapping[str, Any]
    wrappers: Sequence[tuple[Callable[..., gym.Env], Mapping[str, Any]]]
    limit: int | None  # a time limit to impose
    bulky: bool = False  # many live copies would push each other out of the cache

    def make(self, **more_kwargs: Any) -> gym.Env:
        kwargs = {**self.kwargs, **more_kwargs}
        if isinstance(self.source, str):
            if self.source in gym.registry and "mujoco" in str(gym.spec(self.source).entry_point):
                _route_mujoco_warnings()
            env = gym.make(self.source, self.limit, disable_env_checker=True, **kwargs)
        else:
            user_code.require_arguments(self.source, "The environment factory", (), kwargs)
            env = _require_env(self.source(**kwargs), "The environment factory")
            env = env if self.limit is None else TimeLimit(env, self.limit)
        for wrapper, arguments in self.wrappers:
            user_code.require_arguments(wrapper, "The wrapper", (env,), dict(arguments))
            env = _require_env(wrapper(env, **arguments), "A wrapper")
        return env


@dataclass(frozen=True)
class TaskFacts:
    observation_space: gym.Space
    action_space: gym.Space
    threshold: float | None
    limit: int
    forgetful: bool


def open_task(
    env: Any, kwargs: Mapping[str, Any], wrappers: Sequence[Any], limit: int | None
) -> tuple[Task, TaskFacts]:
    """Import what the settings name, and build the environment to learn what it is like."""
    name = env if isinstance(env, str) else getattr(env, "__name__", type(env).__name__)
    task = Task(name, _source(env), kwargs, [_wrapper(entry) for entry in wrappers], limit)
    with closing(try_make(task)) as built, closing(try_make(task)) as twin:
        if twin.unwrapped is built.unwrapped:
            raise InputError(
                f"{name} returns the same environment each time, but episodes are played side by "
                "side. Make a new one inside the function."
            )
        for role in ("observation", "action"):
            if not isinstance(getattr(built, f"{role}_space", None), gym.Space):
                raise InputError(f"{name} has no {role}_space. Set one in its __init__.")
            list(leaves(getattr(built, f"{role}_space"), role))  # refuses those of no fixed size
        layers = [built]
        while isinstance(layers[-1], gym.Wrapper):
            layers.append(layers[-1].env)
        limits = [layer._max_episode_steps for layer in layers if isinstance(layer, TimeLimit)]
        if not limits:
            warnings.warn(
                f"{name} has no time limit, so episodes are cut off at {DEFAULT_CAP:,} steps. "
                "Change that with --max-episode-steps.",
                stacklevel=2,
            )
            task = replace(task, limit=DEFAULT_CAP)
        task = replace(task, bulky=any("mujoco" in c.__module__ for c in type(layers[-1]).__mro__))
        spec = built.unwrapped.spec
        threshold = (
            None if spec is None or spec.reward_threshold is None else float(spec.reward_threshold)
        )
        stock = all(type(layer).__module__ == TimeLimit.__module__ for layer in layers[:-1])
        forgetful = stock and type(built.unwrapped).__module__.startswith(FORGETFUL)
        steps = int(min(limits, default=DEFAULT_CAP))
        return task, TaskFacts(
            built.observation_space, built.action_space, threshold, steps, forgetful
        )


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
            raise  # a fault in the user's own code keeps its traceback
        cause = str(error).partition(" was raised from the environment creator")[0]
        remedy = " Check --env-kwargs and --wrappers." if misused else ""
        raise InputError(f"{task.name} could not be built: {cause}.{remedy}") from error


def _source(env: Any) -> str | Callable[..., gym.Env]:
    if not isinstance(env, str):
        return env
    if user_code.names_file(env):
        return user_code.load(env)
    if env.endswith(".py"):
        raise InputError(f"Name the function that makes the environment too, as in {env}:make.")
    module, _, name = env.rpartition(":")
    if module and callable(getattr(user_code.import_module(module), name, None)):
        return name if name in gym.registry else user_code.load(env)
    return name


def _wrapper(entry: Any) -> tuple[Callable[..., gym.Env], dict[str, Any]]:
    arguments = dict(entry) if isinstance(entry, Mapping) else {"class": entry}
    wrapper = arguments.pop("class")
    return user_code.load(wrapper) if isinstance(wrapper, str) else wrapper, arguments


def _require_env(env: Any, maker: str) -> gym.Env:
    if not isinstance(env, gym.Env):
        raise InputError(f"{maker} must return one gymnasium.Env, not {type(env).__name__}.")
    return env


def _route_mujoco_warnings() -> None:
    """MuJoCo would print each warning for every copy, and leave a log in the working folder."""
    try:
        import mujoco
    except ImportError:
        return  # Gymnasium says what is missing
    if mujoco.get_mju_user_warning() is None:
        mujoco.set_mju_user_warning(_warn_unless_deprecation)


def _warn_unless_deprecation(message: str) -> None:
    if "deprecated" not in message:  # those concern Gymnasium's model files, not the user
        warnings.warn(f"MuJoCo: {message}", stacklevel=1)
