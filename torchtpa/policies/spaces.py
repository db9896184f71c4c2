"""Fixed-size Gymnasium spaces: walking through nested ones, and storing them as plain values."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.spaces import Space

from torchtpa.utils.errors import InputError

Leaf = spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
DEEPEST = 32


def leaves(space: Space, name: str, depth: int = 0) -> Iterator[tuple[str, Leaf]]:
    """Yield a space's array-like parts in flattening order, named like `observation.goal.0`."""
    if depth > DEEPEST:
        role = name.partition(".")[0]
        raise InputError(f"The {role} space is nested more than {DEEPEST} deep. Flatten it.")
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in _children(space):
            yield from leaves(part, f"{name}.{key}", depth + 1)
    elif isinstance(space, Leaf):
        yield name, space
    else:
        raise InputError(
            f"The {name} space is a {type(space).__name__}, which has no fixed size. Wrap the "
            "environment so that it uses Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple."
        )


def take_apart(space: Space, value: Any) -> Iterator[Any]:
    """Yield one value for each leaf, from a member of the space."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, part in _children(space):
            yield from take_apart(part, value[key])
    else:
        yield value


def put_together(space: Space, values: Iterator[Any]) -> Any:
    """Build a member of the space from one value for each leaf."""
    if isinstance(space, spaces.Dict):
        return {key: put_together(part, values) for key, part in space.spaces.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(put_together(part, values) for part in space.spaces)
    return next(values)


def read_observations(space: Space, given: Any) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return one observation or a batch as flat rows, and the batch's shape: () for one."""
    if type(given) is np.ndarray and type(space) is spaces.Box and given.shape == space.shape:
        return given.astype(space.dtype).astype(np.float64).reshape(1, -1), ()  # the usual case
    kinds: list[Any] = [leaf for _, leaf in leaves(space, "observation")]
    try:
        parts = [np.asarray(p.cpu() if hasattr(p, "cpu") else p) for p in take_apart(space, given)]
        first, shape = parts[0], kinds[0].shape
        batch = first.shape[:1] if first.ndim > len(shape) and first.shape[1:] == shape else ()
        columns = []
        for part, kind in zip(parts, kinds, strict=True):
            if part.ndim > 1 and not same_axes(part.shape, (*batch, *kind.shape)):
                raise ValueError(f"its shape is {part.shape}")
            columns.append(part.reshape(*(batch or (1,)), *kind.shape))
        rows = [put_together(space, iter(row)) for row in zip(*columns, strict=True)]
        return np.array([spaces.flatten(space, row) for row in rows], np.float64), batch
    except (ValueError, TypeError, LookupError) as error:
        if isinstance(given, tuple) and len(given) == 2 and isinstance(given[1], dict):
            raise InputError(
                "reset returns (observation, info). Pass only the observation."
            ) from None
        raise InputError(
            f"act() takes one observation from {space}, or a batch of them, but this does not "
            f"fit: {error}."
        ) from None


def same_axes(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    """Tell whether two shapes are equal, apart from axes of length 1."""
    return [size for size in first if size != 1] == [size for size in second if size != 1]


def same_shapes(first: Space, second: Space) -> bool:
    """Tell whether two spaces have the same leaves, with the same shapes."""

    def shapes(space: Space) -> list[tuple[Any, ...]]:
        return [(n, type(s).__name__, s.shape, spaces.flatdim(s)) for n, s in leaves(space, "")]

    return shapes(first) == shapes(second)


def same_bounds(first: Space, second: Space) -> bool:
    """Tell whether two spaces of the same shapes also allow the same values."""
    pairs = zip(leaves(first, ""), leaves(second, ""), strict=True)
    return all(
        np.allclose(getattr(one, end), getattr(other, end))
        for (_, one), (_, other) in pairs
        for end in ("low", "high", "start")
        if hasattr(one, end)
    )


def describe(space: Space) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        keys = [key if isinstance(key, int) else str(key) for key in space.spaces]
        return {"type": "Dict", "keys": keys, "parts": [describe(s) for s in space.spaces.values()]}
    if isinstance(space, spaces.Tuple):
        return {"type": "Tuple", "parts": [describe(part) for part in space.spaces]}
    assert isinstance(space, Leaf)
    common = {"shape": [int(size) for size in space.shape or ()], "dtype": str(space.dtype)}
    if isinstance(space, spaces.Box):
        return {"type": "Box", "low": _plain(space.low), "high": _plain(space.high), **common}
    if isinstance(space, spaces.Discrete):
        return {"type": "Discrete", "n": int(space.n), "start": int(space.start), **common}
    if isinstance(space, spaces.MultiDiscrete):
        return {
            "type": "MultiDiscrete",
            "n": space.nvec.tolist(),
            "start": space.start.tolist(),
            **common,
        }
    return {"type": "MultiBinary", **common}


def rebuild(stored: dict[str, Any]) -> Space:
    kind = stored["type"]
    if kind == "Dict":
        return spaces.Dict(list(zip(stored["keys"], map(rebuild, stored["parts"]), strict=True)))
    if kind == "Tuple":
        return spaces.Tuple(map(rebuild, stored["parts"]))
    shape, dtype = tuple(stored["shape"]), np.dtype(stored["dtype"]).type
    if kind == "Box":
        low, high = (np.full(shape, stored[end], dtype) for end in ("low", "high"))
        return spaces.Box(low, high, shape, dtype)
    if kind == "Discrete":
        return spaces.Discrete(stored["n"], start=stored["start"], dtype=dtype)
    if kind == "MultiDiscrete":
        return spaces.MultiDiscrete(stored["n"], dtype, start=stored["start"])
    return spaces.MultiBinary(shape[0] if len(shape) == 1 else shape)


def _children(space: spaces.Dict | spaces.Tuple) -> Iterator[tuple[Any, Space]]:
    return iter(space.spaces.items()) if isinstance(space, spaces.Dict) else enumerate(space.spaces)


def _plain(bound: np.ndarray) -> Any:
    """Return a bound as a list, or as one number if all are equal, as in an image."""
    return bound.flat[0].item() if len(np.unique(bound)) == 1 else bound.tolist()
