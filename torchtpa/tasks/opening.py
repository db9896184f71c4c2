"""From what the settings name to a `Task`, and the facts that building it shows."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
from gymnasium.wrappers import TimeLimit

from torchtpa import user_code
from torchtpa.errors import InputError
from torchtpa.policies.spaces import leaves
from torchtpa.tasks.task import Task, layers_of, try_make
from torchtpa.tasks.vector import VectorSims

DEFAULT_CAP = 1000  # steps, for an environment with no time limit of its own

# Known to forget everything on a seeded reset. BipedalWalker, for one, keeps its Box2D world.
FORGETFUL = tuple(
    f"gymnasium.envs.{family}"
    for family in ("classic_control", "toy_text", "mujoco", "box2d.lunar_lander")
)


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
        layers = layers_of(built)
        limits = [layer._max_episode_steps for layer in layers if isinstance(layer, TimeLimit)]
        if not limits:
            _say_capped(name)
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


def vector_facts(sims: VectorSims, limit: int | None) -> TaskFacts:
    """For a vector environment with no single one beside it."""
    for role in ("observation", "action"):
        list(leaves(getattr(sims, f"{role}_space"), role))  # refuses those of no fixed size
    spec = getattr(sims.env, "spec", None)
    about = getattr(spec, "config", spec)  # EnvPool keeps them one level down
    own = getattr(sims.env, "max_episode_steps", None) or getattr(about, "max_episode_steps", None)
    if not (limit or own):
        _say_capped(sims.task.name)
    threshold = getattr(spec, "reward_threshold", None)
    return TaskFacts(
        sims.observation_space,
        sims.action_space,
        None if threshold is None else float(threshold),
        limit or own or DEFAULT_CAP,
        forgetful=True,
    )


def _say_capped(name: str) -> None:
    warnings.warn(
        f"{name} has no time limit, so episodes are cut off at {DEFAULT_CAP:,} steps. "
        "Change that with --max-episode-steps.",
        stacklevel=1,
    )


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
