"""What a vector environment says of itself, under the names that each library has for it."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from torchtpa.tasks.task import layers_of, time_limit_of
from torchtpa.utils.errors import InputError

NO_LIMIT = 2**31 - 1  # EnvPool gives this number for no time limit.


def layers_of_vector(env: Any) -> Iterator[Any]:
    """Yield the environment's wrappers, outermost first, and then the environment itself."""
    yield env
    attributes = getattr(env, "__dict__", {})
    inner = attributes.get("env", attributes.get("_env"))  # ManiSkill's wrapper has the second.
    if hasattr(inner, "step"):
        yield from layers_of_vector(inner)


def attribute(env: Any, name: str) -> Any:
    """Look for an attribute in every wrapper, since Gymnasium's do not pass attributes on."""
    found = (getattr(layer, name, None) for layer in layers_of_vector(env))
    return next((value for value in found if value is not None), None)


def statistics_wrappers(env: Any) -> list[str]:
    """Name the wrappers that normalise by running statistics, around the rows or inside them."""
    *_, core = layers = list(layers_of_vector(env))
    if isinstance(core, gym.vector.SyncVectorEnv):
        layers += [layer for row in core.envs for layer in layers_of(row)]
    marks = {"obs_rms", "return_rms", "ret_rms"}
    names = [type(one).__name__ for one in layers if marks & set(getattr(one, "__dict__", ()))]
    if isinstance(core, gym.vector.AsyncVectorEnv):
        inside = {"obs_rms": "NormalizeObservation", "return_rms": "NormalizeReward"}
        names += [name for mark, name in inside.items() if any(core.call("has_wrapper_attr", mark))]
    return list(dict.fromkeys(names))


def own_time_limit(env: Any) -> int | None:
    """Return the environment's time limit, if it has one.

    `spec` is asked last, as `make_vec` leaves the registry's limit there whatever it is given.
    """
    *wrappers, core = layers_of_vector(env)
    spec = getattr(core, "spec", None)
    if isinstance(core, gym.vector.SyncVectorEnv) and not hasattr(spec, "config"):
        limits = [time_limit_of(row) for row in core.envs]
    elif isinstance(core, gym.vector.AsyncVectorEnv):
        # Asking a worker for an attribute that it lacks would end it.
        has = all(core.call("has_wrapper_attr", "_max_episode_steps"))
        limits = list(core.get_attr("_max_episode_steps")) if has else [None]
    else:
        said = [attribute(env, n) for n in ("max_episode_steps", "max_episode_length")]
        said += [getattr(getattr(spec, "config", spec), "max_episode_steps", None)]
        limits = [next(filter(None, said), None)]
    known = [max(limits)] if all(limits) else []  # type: ignore[type-var]
    # ManiSkill keeps its time limit in a wrapper.
    outside = [vars(layer).get("_max_episode_steps") for layer in wrappers]
    limit = min(map(int, filter(None, outside) if any(outside) else known), default=NO_LIMIT)  # type: ignore[arg-type]
    return None if limit >= NO_LIMIT else limit


def single_space(env: Any, role: str, name: str) -> gym.Space:
    """Return the space of one row's observations or actions."""
    space = attribute(env, f"single_{role}_space")
    space = attribute(env, f"{role}_space") if space is None else space
    if space is None:
        raise InputError(
            f"{name} has no single_{role}_space. Set it to the space of one environment."
        )
    return _as_gymnasiums(space, f"{name}'s single_{role}_space")


def _as_gymnasiums(space: Any, name: str) -> gym.Space:
    """Convert a space to Gymnasium's.

    mjlab has dataclasses of its own, with the same attributes.
    """
    if isinstance(space, gym.Space):
        return space
    if isinstance(parts := getattr(space, "spaces", None), dict):
        return gym.spaces.Dict([(key, _as_gymnasiums(part, name)) for key, part in parts.items()])
    if all(hasattr(space, part) for part in ("low", "high", "shape", "dtype")):
        dtype: Any = np.dtype(str(space.dtype).removeprefix("torch."))
        low, high = (
            np.broadcast_to(end, space.shape).astype(dtype) for end in (space.low, space.high)
        )
        return gym.spaces.Box(low, high, dtype=dtype)
    raise InputError(f"{name} is a {type(space).__name__}. Make it one of gymnasium.spaces.")
