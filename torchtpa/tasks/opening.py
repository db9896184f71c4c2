"""From what the settings name to a `Task`, and the facts that building it shows."""

import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers import TimeLimit

from torchtpa.policies.spaces import leaves
from torchtpa.tasks.checks import random_steps, same_trace, trace_of
from torchtpa.tasks.task import ENDLESS, HARMLESS, EnvInfo, Task, layers_of, time_limit_of, try_make
from torchtpa.tasks.team import Team
from torchtpa.tasks.vector import VectorAdapter
from torchtpa.tasks.vector_facts import own_time_limit
from torchtpa.utils import user_code
from torchtpa.utils.errors import InputError, warn

# An environment with no time limit of its own is cut off after this many steps.
DEFAULT_CAP = 1000
# That is unless it ends an episode by itself within this many steps, and this many seconds.
LONGEST_EPISODE, LONGEST_WAIT = 20_000, 30.0

# Known to forget everything on a seeded reset. BipedalWalker, for one, keeps its Box2D world.
FORGETFUL = tuple(
    f"gymnasium.envs.{family}"
    for family in ("classic_control", "toy_text", "mujoco", "box2d.lunar_lander")
)


def open_task(
    env: Any, kwargs: Mapping[str, Any], wrappers: Sequence[Any], limit: float | None
) -> tuple[Task, EnvInfo]:
    """Import what the settings name, and build the environment to learn what it is like.

    An infinite `limit` leaves episodes whole.
    """
    name = user_code.name_of(env)
    steps = None if limit is None or limit == math.inf else int(limit)
    task = Task(name, _source(env), kwargs, [_wrapper(entry) for entry in wrappers], steps)
    with closing(try_make(task)) as built:
        spaces = _spaces_of(built, name)
        (*outer, core), own = layers_of(built), time_limit_of(built)
        if own is None and limit is None and _has_long_episodes(built):
            limit = math.inf
    if isinstance(task.source, str) and core.spec is not None and task.source not in gym.registry:
        task = replace(task, source=core.spec.id)  # The task was named without its version.
    spec = _unchanged_spec(task, core.spec)
    if own is None and limit is None:
        task = replace(task, limit=DEFAULT_CAP)
    elif own is not None and limit == math.inf:
        warn(f"{name} keeps its own time limit of {own:,} steps.")
    task = replace(task, bulky=any("mujoco" in kind.__module__ for kind in type(core).__mro__))
    stock = all(type(w) in HARMLESS or type(w).__module__ == TimeLimit.__module__ for w in outer)
    team = core.size if isinstance(core, Team) else 0
    return task, EnvInfo(
        *spaces,
        threshold=_threshold(spec),
        limit=own or (task.limit and task.limit * max(team, 1)) or ENDLESS,
        forgetful=stock and type(core).__module__.startswith(FORGETFUL),
        imposed=task.limit not in (None, spec and spec.max_episode_steps),
        capped=own is None and limit is None,
        registered=spec,
        altered=core.spec.id if spec is None and core.spec is not None else None,
        team=team,
    )


def vector_facts(envs: VectorAdapter, limit: float | None) -> EnvInfo:
    """Describe a vector environment that has no single one beside it.

    It gets no reward threshold, since what its factory did to the task cannot be seen.
    """
    name, own = envs.task.name, own_time_limit(envs.env)
    if limit and own and own < limit < math.inf:
        raise InputError(
            f"{name} ends its episodes after {own:,} steps. Raise that in its factory."
        )
    steps = int(min(limit or own or DEFAULT_CAP, own or ENDLESS))
    return EnvInfo(
        *_spaces_of(envs, name),
        None,
        steps,
        forgetful=True,
        imposed=steps != own,
        capped=not (limit or own),
    )


def _unchanged_spec(task: Task, spec: EnvSpec | None) -> EnvSpec | None:
    """Return the registry's spec if the task is exactly that one, and else None.

    Only then do its threshold and its preset apply. `spec` is what the built environment says of
    itself.
    """
    known = gym.registry.get(spec.id) if spec else None
    original = known or spec
    if original is None or task.wrappers or task.limit not in (None, original.max_episode_steps):
        return None
    if isinstance(task.source, str) or known is None:
        given = {name: value for name, value in task.kwargs.items() if name != "render_mode"}
        return original if repr(original.kwargs | given) == repr(original.kwargs) else None
    # A factory may have done anything to what `gym.make` gave it.
    try:
        (ours, our_trace), (theirs, their_trace) = map(_looks, (task, Task(known.id, known.id)))
    except Exception:
        return None
    return known if ours == theirs and same_trace(our_trace, their_trace) else None


def _looks(task: Task) -> tuple[Any, Any]:
    with closing(task.make()) as env:
        kinds = [type(layer) for layer in layers_of(env) if type(layer) not in HARMLESS]
        core: Any = env.unwrapped
        arguments = {
            name: value for name, value in core.spec.kwargs.items() if name != "render_mode"
        }
        numbers = {name: value for name, value in vars(core).items() if isinstance(value, Real)}
        return (kinds, time_limit_of(env), repr(arguments), numbers, set(vars(core))), trace_of(env)


def _has_long_episodes(env: gym.Env) -> bool:
    """Tell whether the environment ends an episode by itself, but only after our cap."""
    steps, deadline = -1, time.monotonic() + LONGEST_WAIT
    try:
        for _ in itertools.islice(random_steps(env, 0), LONGEST_EPISODE + 2):
            steps += 1
            if time.monotonic() > deadline:
                return False
    except Exception:
        # An error of the environment will be raised again in training, with its episode's seed.
        return False
    return DEFAULT_CAP < steps <= LONGEST_EPISODE


def _spaces_of(env: Any, name: str) -> tuple[gym.Space, gym.Space]:
    for role in ("observation", "action"):
        if not isinstance(getattr(env, f"{role}_space", None), gym.Space):
            raise InputError(f"{name} has no {role}_space. Set one in its __init__.")
        # This refuses spaces that have no fixed size.
        list(leaves(getattr(env, f"{role}_space"), role))
    return env.observation_space, env.action_space


def _threshold(spec: EnvSpec | None) -> float | None:
    return None if spec is None or spec.reward_threshold is None else float(spec.reward_threshold)


def warn_of_cap(name: str) -> None:
    warn(
        f"{name} has no time limit, so episodes are cut off at {DEFAULT_CAP:,} steps. "
        "Change that with --max-episode-steps, which also takes inf."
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
